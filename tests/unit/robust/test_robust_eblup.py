"""The robust EBLUP; the tests of what it shares with M-quantiles run on both."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import saestat
from saestat import InferenceWarning, InputError, MQuantile, NestedErrorEBLUP, RobustEBLUP
from tests.benchmarks import model_failures as failures
from tests.helpers.support import close, few_areas, fit, ignoring, random_units

CORN = "corn_ha ~ corn_px + soy_px"


both = pytest.mark.parametrize("model", [RobustEBLUP, MQuantile])


def spoiled(seed=3, m=20, **more):
    units, means = random_units(seed, m=m, unsampled=2, **more)
    units.loc[units.index[units["area"] == 2][0], "y"] += 9
    return units, means


def build(units, means, model=RobustEBLUP, formula="y ~ x + z", **keywords):
    keywords = {"pop_means": means, "pop_size": "N"} | keywords
    return model.from_formula(formula, units, area="area", **keywords)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("unequal", [False, True])
def test_fit_solves_the_equations_of_sinha_and_rao_in_dense_matrices(method, unequal):
    units, means = spoiled()
    results = build(units, means, error_var="k2" if unequal else None).fit(method)
    x, y = results.model.exog, results.model.endog
    k2 = units["k2"].to_numpy() if unequal else np.ones(len(y))
    z = pd.get_dummies(units["area"]).to_numpy(float)
    derivatives = z @ z.T, np.diag(k2)
    c = stats.norm.expect(lambda r: np.clip(r, -1.345, 1.345) ** 2, epsabs=1e-12, epsrel=1e-12)

    v = results.sigma2_v * derivatives[0] + results.sigma2_e * derivatives[1]
    inverse, root = np.linalg.inv(v), np.sqrt(np.diag(v))
    resid = y - x @ results.params.to_numpy()
    pulled = inverse @ (root * np.clip(resid / root, -1.345, 1.345))
    close(x.T @ pulled, 0, atol=1e-5)
    if method == "reml":
        inverse = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    for derivative in derivatives:
        close(pulled @ derivative @ pulled, c * np.trace(inverse @ derivative), 1e-6)

    sd_v, sd_e = np.sqrt(results.sigma2_v), np.sqrt(results.sigma2_e * k2)

    def fellner(effect, own):
        pull = np.clip((resid - effect) / sd_e, -1.345, 1.345) / sd_e
        return pull @ own - np.clip(effect / sd_v, -1.345, 1.345) / sd_v

    effects = np.array([optimize.brentq(fellner, -50, 50, args=(own,)) for own in z.T])
    close(results.random_effects, [*effects, 0, 0], atol=1e-7)
    n, left = np.append(z.sum(axis=0), [0, 0]), np.append(z.T @ (resid - z @ effects), [0, 0])
    line = np.c_[np.ones(len(means)), means[["x", "z"]]] @ results.params.to_numpy()
    close(results.predict(), line + np.append(effects, [0, 0]) + left / means["N"])
    assert n.min() == 0 and 1 in n


@pytest.mark.parametrize("k", [1e6, np.inf])
def test_a_very_large_k_gives_the_ml_fit(k):
    units, means = spoiled()
    more = {"error_var": "k2", "contextual": ["x"]}
    robust = build(units, means, k=k, **more).fit()
    plain = build(units, means, NestedErrorEBLUP, **more).fit("ml")
    for name in ("params", "bse", "variance_components", "gamma", "random_effects", "resid"):
        close(getattr(robust, name), getattr(plain, name), 1e-6, 1e-7)
    close(robust.predict(), plain.predict())
    close(robust.predict(which="synthetic"), plain.predict(which="synthetic"))


def test_corn_converges_and_finds_the_known_outlier():
    corn, counties = saestat.datasets.load_corn()
    results = RobustEBLUP.from_formula(CORN, corn, area="county", pop_means=counties).fit()
    assert results.converged and results.nobs == 37 and not results.singular
    assert results.huber_weights.idxmin() == 32 and results.huber_weights.max() == 1
    text = str(results.summary())
    assert "Huber's k" in text and "AIC" not in text and np.isnan(results.llf)


@both
@pytest.mark.parametrize("seed", range(2))
def test_responses_keyed_ten_times_too_large_do_little_harm(model, seed):
    sample, means = failures.contaminated(np.random.default_rng(seed), "clean", size=20)
    keyed = sample.copy()
    keyed.iloc[seed::50, keyed.columns.get_loc("y")] *= 10
    estimates = {}
    for kind in (model, NestedErrorEBLUP):
        clean, results = (fit(build(d, means, kind, "y ~ x", fpc=False)) for d in (sample, keyed))
        assert results.converged
        estimates[kind] = (results.predict() - clean.predict()).abs().mean()
    assert estimates[model] < estimates[NestedErrorEBLUP] / 8


@both
@pytest.mark.parametrize("k", [0.5, 1.345])
@pytest.mark.filterwarnings("ignore:.*looks like a code for missing")
def test_the_size_of_a_gross_outlier_does_not_matter(model, k):
    units, means = spoiled()
    row, params = units.index[units["area"] == 2][0], []
    for value in (1e3, 999_999_999_999):
        units.loc[row, "y"] = value
        params.append(build(units, means, model, k=k).fit().params)
    close(*params, 1e-5)


@both
def test_bias_correction_adds_the_clipped_mean_residual(model):
    units, means = spoiled()
    results = build(units, means, model).fit()
    resid, n = results.resid, units.groupby("area")["y"].transform("size")
    scale = resid.abs().groupby(units["area"]).transform("median")
    scale = scale.where(n > 2, resid.abs().median()) / stats.norm.ppf(0.75)
    frame = results.get_prediction(mse=np.ones(len(means))).summary_frame()
    for asked, bound in [(True, 3), (1.5, 1.5), (np.inf, 1e9), (False, 0)]:
        mean = resid.clip(-bound * scale, bound * scale).groupby(units["area"]).mean()
        added = mean.reindex(frame.index, fill_value=0) * (1 - frame["n"] / means["N"].to_numpy())
        close(results.predict(bias_correction=asked), frame["estimate"] + added)


@both
@settings(max_examples=2)
@given(seed=st.integers(0, 50), scale=st.sampled_from([1e-8, 1e8]), shift=st.sampled_from([0, 1e6]))
@few_areas
def test_units_of_measure_and_row_order_do_not_matter(model, seed, scale, shift):
    units, means = spoiled(seed, m=12, sizes=(3, 8))
    other = units.sample(frac=1, random_state=seed)
    other = other.assign(y=(other["y"] + shift) * scale, x=1e4 * other["x"] + 2000)
    first = fit(build(units, means, model))
    second = fit(build(other, means.assign(x=1e4 * means["x"] + 2000), model))
    run = {"n_boot": 4, "rng": 1, "outliers": "genuine", "bias_correction": True}
    close(second.predict() / scale - shift, first.predict(), 1e-6)
    close(second.mse(**run) / scale**2, first.mse(**run), 1e-3)


@both
@few_areas
def test_census_arrays_totals_and_complete_areas(model):
    survey, census = saestat.datasets.make_survey(12, area_size=30, sample_size=6, n_unsampled=1)
    whole = survey["area"].iloc[0]
    census = pd.concat([census[census["area"] != whole], survey[survey["area"] == whole]])
    results = fit(model.from_formula("score ~ rooms", survey, area="area", census=census))
    table = census.groupby("area")["rooms"].agg(["mean", "size"])
    arrays = model(
        survey["score"].to_numpy(),
        np.c_[np.ones(len(survey)), survey["rooms"]],
        area=survey["area"].to_numpy(),
        pop_means=pd.DataFrame(np.c_[np.ones(12), table["mean"]], table.index),
        pop_size=table["size"],
    )
    close(fit(arrays).predict(total=True), results.predict() * table["size"])
    close(results.predict()[whole], survey.loc[survey["area"] == whole, "score"].mean())
    mse = results.mse(n_boot=5, rng=1, outliers="genuine")
    assert mse[whole] < 1e-20 and (mse.drop(whole) > 0).all()


@both
@few_areas
def test_intervals_benchmarks_and_regions(model):
    units, means = spoiled(m=12)
    results = build(units, means, model).fit()
    run = {"n_boot": 40, "rng": 1, "outliers": "errors"}
    estimate, sizes = results.predict(), means["N"].to_numpy()
    ends = results.conf_int(which="areas", method="bootstrap", bias_correction=True, **run)
    corrected = results.predict(bias_correction=True)
    assert corrected.between(ends[0], ends[1]).drop(2).all()
    assert ends.loc[2].mean() < corrected[2]  # the interval undoes the pull of the outlier
    mse = results.mse(**run)
    assert mse.iloc[-2:].min() > mse.iloc[:-2].median()
    close(results.mse(n_jobs=2, **run), mse, 0)
    assert (results.mse(method="double_bootstrap", **run) / mse).between(0.4, 2).all()
    target = np.average(estimate, weights=sizes) + 0.1
    close(results.benchmark(target=target, **run).predicted_mean, estimate + 0.1)
    whole = results.aggregate(bias_correction=True, total=True, **run)
    close(whole.predicted_mean, results.predict(bias_correction=True) @ sizes)
    assert whole.mse.iloc[0] < mse @ sizes * sizes.sum()


@both
def test_saving_and_removing_data(model, tmp_path):
    units, means = spoiled()
    results = build(units, means, model, k=2).fit()
    run = {"n_boot": 3, "rng": 1, "outliers": "errors"}
    close(pickle.loads(pickle.dumps(results)).mse(**run), results.mse(**run), 0)
    results.save(tmp_path / "fit", remove_data=True)
    stored, loaded = (tmp_path / "fit").read_bytes(), saestat.load(tmp_path / "fit")
    shared = units[units.groupby("area")["y"].transform("size") > 1]
    assert not any(value.tobytes() in stored for value in shared[["x", "y"]].to_numpy().ravel())
    assert str(loaded.summary()) == str(results.summary()) and loaded.model.k == 2
    for asked in (False, True, np.inf):
        close(loaded.predict(means, bias_correction=asked), results.predict(bias_correction=asked))
    for call in (loaded.mse, lambda: loaded.predict(bias_correction=2)):
        with pytest.raises(InputError, match="remove_data"):
            call()


@both
def test_the_mse_says_what_it_assumes_of_one_sided_outliers(model):
    sample, means = failures.contaminated(np.random.default_rng(1), "clean", size=20)
    run = {"n_boot": 20, "rng": 1}
    build(sample, means, model, "y ~ x").fit().mse(**run)  # clean data raise no warning
    sample.iloc[::50, sample.columns.get_loc("y")] *= 10
    results = build(sample, means.assign(N=500), model, "y ~ x").fit()
    with pytest.warns(InferenceWarning, match="takes them as errors"):
        default = results.mse(**run)
    close(results.mse(outliers="errors", **run), default, 0)
    assert results.mse(outliers="genuine", **run).median() > 10 * default.median()
    with pytest.warns(InferenceWarning, match="takes them as genuine"):
        results.mse(bias_correction=True, **run)
    # Normal draws cannot know which areas hold the outliers.
    gain = default / results.mse(distribution="normal", **run)
    assert gain.iloc[::10].mean() > 1.3 * gain.median()


@both
def test_an_outlier_alone_in_its_area_is_reported(model):
    units, means = random_units(3, m=20, sd_v=3)
    units.loc[units["area"] == 1, "y"] *= 10
    with pytest.warns(InferenceWarning, match="area 1 rests on too few units"):
        build(units, means, model).fit()


@few_areas
def test_a_zero_area_variance_is_a_valid_fit_with_a_remedy():
    units, means = random_units(1, sd_v=0)
    units["y"] -= (
        (units["y"] - 2 * units["x"] - units["z"]).groupby(units["area"]).transform("mean")
    )
    with pytest.warns(saestat.BoundaryWarning, match="default interval"):
        results = build(units, means).fit()
    assert results.converged and results.sigma2_v == 0 and not results.random_effects.any()
    assert (results.mse(n_boot=5, rng=1) > 0).all()
    assert build(units, means).fit("areml").sigma2_v > 0


@both
def test_what_cannot_apply_is_refused(model):
    units, means = spoiled()
    results = build(units, means, model).fit()
    ties = units.assign(y=np.where(np.arange(len(units)) % 10, 0, units["y"]))
    for call, message in [
        (lambda: build(units, means, model, k=0), "k must be"),
        (lambda: build(units, means, model, k="2"), "k must be"),
        (lambda: build(ties, means, model).fit(), "robust scale of y is zero"),
        (lambda: results.model.fit("henderson"), "does not apply"),
        (lambda: results.model.loglike(results.params), "no likelihood"),
        (lambda: results.predict(bias_correction=-1), "bias_correction must be"),
        (lambda: results.predict(which="greg"), "does not apply"),
        (lambda: results.predict(which="direct", bias_correction=True), "cannot apply"),
        (lambda: results.predict(which="synthetic", bias_correction=True), "cannot apply"),
        (lambda: results.mse(method="analytic"), "'bootstrap'"),
        (lambda: results.mse(method="jackknife"), "'bootstrap'"),
        (lambda: results.mse(distribution="moments"), "'residuals'"),
        (lambda: results.mse(distribution="normal", outliers="errors"), "cannot apply"),
        (lambda: results.mse(which="direct", outliers="errors"), "cannot apply"),
        (results.mse_components, "no analytic terms"),
        (results.test_area_effects, "does not resist"),
        (results.test_contextual, "does not resist"),
        (lambda: results.caic, "no conditional AIC"),
        (lambda: saestat.select(results.model, "aic"), "fence"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@both
def test_diagnostics_and_selection(model):
    units, means = spoiled()
    # Noise that is orthogonal to the areas, x and y explains nothing, whatever the seed.
    known = np.c_[pd.get_dummies(units["area"]), units[["x", "y"]]].astype(float)
    noise = np.random.default_rng(0).normal(size=len(units))
    units["noise"], means["noise"] = noise - known @ np.linalg.pinv(known) @ noise, 0.0
    results = build(units, means, model, "y ~ x + noise", k=2).fit()
    assert results.diagnostics().residuals.idxmax() == units.index[units["area"] == 2][0]
    with ignoring():
        chosen = saestat.select(results.model, "fence", rng=1).results
    assert list(chosen.params.index) == ["Intercept", "x"] and chosen.model.k == 2


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_bootstrap_warns_of_few_areas(method):
    model, keywords = build(*spoiled(m=12)), {"outliers": "errors", "n_boot": 5, "rng": 0}
    results = fit(model, method)
    with pytest.warns(InferenceWarning, match="12 sampled areas.*areml"):
        results.mse(**keywords)
    assert (fit(model, "areml").mse(**keywords) > 0).all()
