"""The unit-level linear models with clusters and regions, against dense matrices."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import saestat
from saestat import DataWarning, InputError, NestedErrorEBLUP, PseudoEBLUP, simulation
from tests.helpers.support import close, fit, ignoring
from tests.levels.support import LEVELS, averaging, effects_covariance, example

SAMPLE, CENSUS = example()
X = np.column_stack([np.ones(len(CENSUS)), CENSUS["x"]])
S, Y = SAMPLE.index.to_numpy(), SAMPLE["y"].to_numpy()
BY = {"area": ["area"], "cluster": ["area", "psu"], "region": ["region"]}


def model(levels="both", kind=NestedErrorEBLUP, data=SAMPLE, formula="y ~ x", **keywords):
    keywords = ({} if "pop_means" in keywords else {"census": CENSUS}) | LEVELS[levels] | keywords
    keywords |= {"weights": "w"} if kind is PseudoEBLUP else {}
    return kind.from_formula(formula, data, **{"area": "area"} | keywords)


def kriging(results, shares, covariance):
    """The BLUP of shares @ y, and its MSE at known variances."""
    v, cross = covariance[np.ix_(S, S)], shares @ covariance[:, S]
    cov = np.linalg.inv(X[S].T @ np.linalg.solve(v, X[S]))
    weights = np.linalg.solve(v, cross.T).T
    weights += (shares @ X - weights @ X[S]) @ cov @ np.linalg.solve(v, X[S]).T
    close(results.cov_params(), cov)
    gap = shares.copy()
    gap[:, S] -= weights
    return weights @ Y, np.einsum("ia,ia->i", gap @ covariance, gap)


def known_mse(results, **keywords):
    terms = results._results._prediction(keywords).predictor.components()
    return terms["g1"] + terms["g2"] + terms.get("finite", 0)


@pytest.mark.parametrize("levels", LEVELS)
@pytest.mark.parametrize("error_var", [None, "k2"])
def test_estimates_and_mse_at_every_level(levels, error_var):
    results = model(levels, error_var=error_var).fit()
    errors = results.sigma2_e * (CENSUS["k2"] if error_var else np.ones(len(CENSUS)))
    covariance = effects_covariance(results, CENSUS) + np.diag(errors)
    for level in ["area", *LEVELS[levels]]:
        estimate, mse = kriging(results, averaging(CENSUS, BY[level]), covariance)
        close(results.predict(level=level), estimate)
        close(known_mse(results, level=level), mse, 1e-7, 1e-12)
    v, resid = covariance[np.ix_(S, S)], Y - X[S] @ results.params
    density = stats.multivariate_normal(cov=v).logpdf(resid)
    close(
        results.model.loglike([*results.params, *results.variance_components["estimate"]]), density
    )
    close(results.resid, errors[S] * np.linalg.solve(v, resid), 1e-6, 1e-9)
    sums = results.aggregate("region").summary_frame()
    estimate, mse = kriging(results, averaging(CENSUS, "region"), covariance)
    shares = averaging(CENSUS, "region") @ (averaging(CENSUS, "area") > 0).T
    close(sums["estimate"], estimate)
    close(sums["se"] ** 2, mse + shares**2 @ (results.mse() - known_mse(results)))


def test_without_the_clusters_the_other_units_lie_in_new_ones():
    means = CENSUS.groupby("area").agg(x=("x", "mean"), N=("x", "size"), region=("region", "first"))
    results = model(pop_means=means, pop_size="N").fit()
    close(model(census=CENSUS.drop(columns="psu")).fit().mse(), results.mse(), 1e-6)
    n = SAMPLE.groupby(["area", "psu"]).size()
    apart = CENSUS.assign(psu=CENSUS["psu"].where(CENSUS.index.isin(S), 100 + CENSUS.index.values))
    covariance = effects_covariance(results, apart) + results.sigma2_e * np.eye(len(X))
    estimate, mse = kriging(results, averaging(CENSUS, "area"), covariance)
    rest = means["N"].sub(n.groupby("area").sum(), fill_value=0)
    grouped = results.sigma2_cluster * ((n @ n) / n.sum() - 1) * rest / means["N"] ** 2
    close(results.predict(), estimate)
    close(known_mse(results), mse + grouped)
    assert "other clusters, as large as" in " ".join(str(results.summary()).split())
    assert "other clusters, many" in " ".join(str(model(pop_means=means).fit().summary()).split())
    with pytest.raises(InputError, match="needs a census that has the column"):
        results.predict(level="cluster")


def test_totals_add_up_and_survive_saving():
    results = model().fit()
    totals = {level: results.predict(level=level, total=True) for level in BY}
    close(totals["cluster"].groupby("area").sum(), totals["area"])
    close(totals["region"].sum(), totals["area"].sum())
    file = io.BytesIO()
    with pytest.warns(DataWarning, match="of one unit"):
        results.save(file, remove_data=True)
    loaded = saestat.load(io.BytesIO(file.getvalue()))
    for level in BY:
        close(loaded.mse(level=level), results.mse(level=level), 0)
    assert "Goodness of fit" in str(loaded.diagnostics())


def test_weighted_estimator_is_unbiased_with_the_stated_covariance():
    results = model(kind=PseudoEBLUP).fit()._results
    linear, units = results._linear, results._linear.data.units()
    reml, rows = linear.sums.likelihood("reml"), []
    for y in np.eye(len(S)):
        sums = linear.sums.with_response(units.reduce(y[None]))
        rows.append(linear.data.basis @ sums.fit_at(reml, linear.theta).beta[0])
    on_y = np.array(rows).T
    close(on_y @ X[S], np.eye(2), 0, 1e-10)
    close(on_y @ Y, results.params)
    v = effects_covariance(results, SAMPLE) + results.sigma2_e * np.eye(len(S))
    close(results.cov_params(), on_y @ v @ on_y.T)
    equal = model(kind=PseudoEBLUP, data=SAMPLE.assign(w=3.0)).fit()
    close(equal.params, model().fit().params)


def test_weighted_estimate_follows_the_weighted_mean_when_areas_differ_much():
    data = SAMPLE.assign(y=SAMPLE["y"] + 300 * np.sin(SAMPLE["area"]))
    means = pd.DataFrame({"area": SAMPLE["area"].unique()})
    table = model("cluster", PseudoEBLUP, data, "y ~ 1", pop_means=means).fit().get_prediction()
    frame = table.summary_frame()
    close(frame["estimate"], frame["direct"], 0, 0.01)
    assert (frame["estimate"] - data.groupby("area")["y"].mean()).abs().max() > 0.3


@pytest.mark.parametrize("kind", [NestedErrorEBLUP, PseudoEBLUP])
def test_direct_standard_errors_count_the_clusters(kind):
    data = SAMPLE if kind is PseudoEBLUP else SAMPLE.assign(w=1.0)
    table = model(kind=kind, data=data).fit().get_prediction().summary_frame()
    for area, units in data.groupby("area"):
        scores = units["w"] * (units["y"] - np.average(units["y"], weights=units["w"]))
        totals = scores.groupby(units["psu"]).sum() / units["w"].sum()
        close(table.at[area, "direct_se"], np.sqrt(totals.var() * len(totals)))


def test_cluster_test_is_the_analysis_of_covariance():
    small, large = (
        smf.ols(f"y ~ x + {z}", SAMPLE).fit() for z in ("C(area)", "C(10 * area + psu)")
    )
    statistic, pvalue, df = large.compare_f_test(small)
    test = model().fit().test_cluster_effects()
    close([test.statistic, test.pvalue, *test.df], [statistic, pvalue, df, large.df_resid], 1e-5)


def test_conditional_aic_counts_the_trace_of_the_hat_matrix():
    results = fit(model(), "reml")
    v = effects_covariance(results, SAMPLE) / results.sigma2_e + np.eye(len(S))
    solved = np.linalg.solve(v, X[S])
    left = np.linalg.inv(v) - solved @ np.linalg.solve(X[S].T @ solved, solved.T)
    n, trace = len(S), len(S) - np.trace(left)
    deviance = -2 * stats.norm.logpdf(left @ Y, scale=np.sqrt(results.sigma2_e)).sum()
    close(results.caic, deviance + 2 * ((n - 3) * (trace + 1) + 3) / (n - 4))


def test_selection_and_context_keep_the_clusters():
    noise = np.random.default_rng(0).normal(size=len(CENSUS))
    wide = model(data=SAMPLE.assign(z=noise[S]), census=CENSUS.assign(z=noise), formula="y ~ z + x")
    chosen = saestat.select(wide, "bic").results
    close(chosen.predict(level="cluster"), model().fit().predict(level="cluster"), 1e-6)
    results = model(contextual=["x"]).fit()
    census = CENSUS.assign(m=CENSUS.groupby("area")["x"].transform("mean"))
    by_hand = model(data=SAMPLE.join(census["m"]), census=census, formula="y ~ x + m").fit()
    close(results.predict(level="cluster"), by_hand.predict(level="cluster"), 1e-6)
    close(results.test_contextual().statistic, fit(by_hand.model, "reml").tvalues["m"] ** 2, 1e-5)


@settings(max_examples=2, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([1e-4, 1e6]))
def test_order_labels_and_units_do_not_matter(seed, scale):
    def changed(frame):
        labels = "c" + (frame["psu"] * 7 % 5 + 10 * frame["area"]).astype(str)
        return frame.assign(psu=labels, y=scale * (frame["y"] + 50)).sample(
            frac=1, random_state=seed
        )

    ours, theirs = model().fit(), model(data=changed(SAMPLE), census=changed(CENSUS)).fit()
    close(theirs.predict() / scale - 50, ours.predict(), 1e-6)
    close(theirs.conf_int(which="areas") / scale - 50, ours.conf_int(which="areas"), 1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"cluster": np.arange(len(S))}, "Every cluster has one unit"),
        ({"cluster": np.ones(len(S))}, "Every area has one sampled cluster"),
        ({"cluster": "area"}, "both name 'area'"),
        ({"area": SAMPLE["area"].to_numpy()}, "the areas need a name"),
        ({"region": "area"}, "Every region has one sampled area"),
        ({"region": "psu"}, "Each area must lie in one region"),
        ({"formula": "y ~ x + C(region)", "census": None}, "region variance cannot be estimated"),
        ({"census": CENSUS.drop(columns="region")}, "region of the unsampled"),
        ({"census": CENSUS.assign(region=CENSUS["area"] % 3)}, "disagree on the region"),
        ({"census": CENSUS.assign(psu=CENSUS["psu"].mask(CENSUS.index == 3))}, "psu"),
    ],
)
def test_levels_that_cannot_be_read_or_told_apart(keywords, message):
    with pytest.raises(InputError, match=message):
        model(**keywords)


def test_doubtful_links_are_reported():
    with pytest.warns(DataWarning, match="cannot be found in the census"):
        model(census=CENSUS.assign(psu=CENSUS["psu"] + 100))
    with pytest.warns(DataWarning, match="more units than the census"):
        model(census=CENSUS.assign(psu=CENSUS.groupby("area").cumcount()))
    with pytest.warns(DataWarning, match="Dropped 1 of"):
        results = model(data=SAMPLE.assign(psu=SAMPLE["psu"].mask(SAMPLE.index == S[-1]))).fit()
    close(results.predict(), model(data=SAMPLE[:-1]).fit().predict())


@pytest.mark.slow
def test_simulations_pass_the_levels_on():
    estimators = {
        name: simulation.Estimator(NestedErrorEBLUP, "y ~ x", **keywords)
        for name, keywords in {"plain": {}, **LEVELS}.items()
    }
    design = simulation.TwoStage(3, 4, cluster="psu")
    with ignoring():
        study = simulation.simulate(
            CENSUS, estimators, y="y", area="area", design=design, n_rep=2, rng=0
        )
    bias = study.summary_frame().query("measure == 'bias'")["value"]
    assert bias.round(9).nunique() == 4


def test_what_does_not_apply_is_refused():
    results, plain = model("cluster").fit(), model("cluster", cluster=None).fit()
    for call in (
        lambda: results.model.fit("henderson"),
        lambda: results.model.fit(level="area"),
        lambda: results.predict(level="region"),
        lambda: results.predict(which="greg"),
        lambda: results.mse(method="jackknife"),
        lambda: results.mse(method="bootstrap", distribution="moments"),
        lambda: plain.predict(level="cluster"),
        plain.test_cluster_effects,
    ):
        with pytest.raises(InputError):
            call()
    assert not hasattr(plain, "sigma2_cluster") and not hasattr(results, "sigma2_region")
