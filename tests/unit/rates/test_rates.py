"""What BinomialEBP and PoissonEBP estimate, and what each keyword does."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import saestat
from saestat import BinomialEBP, BoundaryWarning, InputError, PoissonEBP, SurveyDesign
from saestat.simulation import Estimator, Stratified, simulate
from tests.helpers.support import close
from tests.unit.rates.worlds import fit_people, fit_table, people, table

SMALL = {"m": 15, "clusters": (5, 3), "units": (14, 8)}


def drawn(seed=0, **world):
    return people(np.random.default_rng(seed), **SMALL | world)


@pytest.fixture(scope="module")
def nested():
    sample, census = drawn(sd=(0.5, 0.7, 0.5))
    return fit_people(sample, census, cluster="cluster", region="region"), sample, census


def test_cells_with_counts_are_the_census(nested):
    results, sample, census = nested
    cells = census.groupby(["area", "region", "cluster", "x", "old"]).size().rename("N")
    cells = pd.concat([cells.reset_index(), cells.reset_index().head(3).assign(N=0, x=1)])
    other = fit_people(sample, cells, cluster="cluster", region="region", census_counts="N")
    pd.testing.assert_frame_equal(
        other.get_prediction().summary_frame(), results.get_prediction().summary_frame()
    )


def test_counts_of_trials_are_their_units():
    sample, census = drawn()
    rows = sample.groupby(["area", "x", "old"])["y"].agg(y="sum", n="size").reset_index()
    units, counts = fit_people(sample, census), fit_people(rows, census, trials="n")
    close(np.r_[counts.params, counts.mse()], np.r_[units.params, units.mse()], 1e-6)
    close(counts.llf - units.llf, np.log(special.comb(rows["n"], rows["y"])).sum(), 1e-8)
    assert len(units.model._data.problem.counts.size) == len(rows)


@pytest.mark.parametrize(
    ("keywords", "by"), [({"within": "old"}, "old"), ({"level": "cluster"}, "cluster")]
)
def test_parts_of_areas_add_up(nested, keywords, by):
    results, sample, census = nested
    parts, sizes = (
        results.get_prediction(total=True, **keywords),
        census.groupby(["area", by]).size(),
    )
    close(parts.predicted_mean.groupby("area").sum(), results.predict(total=True))
    close(results.predict(**keywords) * sizes, parts.predicted_mean)
    assert results.mse(**keywords).mean() > results.mse().mean()
    assert parts.summary_frame()["sampled"].sum() == len(sample.groupby(["area", by]))
    with pytest.raises(InputError, match="no direct"):
        results.predict(which="direct", **keywords)


def test_regions_are_sums_of_areas(nested):
    results = nested[0]
    pd.testing.assert_frame_equal(
        results.get_prediction(level="region").summary_frame(),
        results.aggregate("region").summary_frame(),
        check_dtype=False,
    )
    alone = results.aggregate("area")
    close(alone.mse, results.mse())
    close(alone.conf_int(), results.conf_int(which="areas"))


@pytest.mark.slow
def test_the_variance_at_known_parameters_is_that_of_a_simulated_posterior(nested):
    """Importance sampling over all effects of one region, with nothing linearised."""
    results, sample, census = nested
    rng, draws = np.random.default_rng(0), 40_000
    sample, census = sample[sample["region"] == 2], census[census["region"] == 2]
    totals = results.sigma2_cluster**0.5 * rng.normal(size=(draws, 5, 5))
    totals += results.sigma2_v**0.5 * rng.normal(size=(draws, 5, 1))
    totals += results.sigma2_region**0.5 * rng.normal(size=(draws, 1, 1))

    def rates(units):
        fixed = np.c_[np.ones(len(units)), units[["x", "old"]]] @ results.params
        return special.expit(fixed + totals[:, units["area"] - 10, units["cluster"]])

    weights = np.where(sample["y"], rates(sample), 1 - rates(sample)).prod(axis=1)
    by_area = rates(census).reshape(draws, 5, -1).mean(axis=2)
    close(results.predict().loc[10:], np.average(by_area, 0, weights), 0.03)
    underlying = fit_people(*nested[1:], cluster="cluster", region="region", fpc=False)
    predictor, cov = underlying._own_predictor, np.cov(by_area.T, aweights=weights)
    close(predictor.mse_at_known_params()[10:], np.diag(cov), 0.1)
    summed = predictor.summed(np.arange(15) // 5, np.ones(15))
    close(summed.mse_at_known_params()[2], cov.mean(), 0.1)
    assert cov.mean() > 1.3 * np.trace(cov) / 25


def test_the_finite_term_is_the_variance_of_the_units():
    sample, census = drawn()
    results, underlying = fit_people(sample, census), fit_people(sample, census, fpc=False)
    finite, rate = results.mse_components()["finite"], results.predict()
    close(underlying.predict(), rate)
    close(results.mse() - underlying.mse(), finite)
    assert (finite * 70 / (rate * (1 - rate))).between(0.75, 1.05).all()


def test_a_census_without_clusters_averages_over_them(nested):
    results, _, census = nested
    unsampled, plain = results.predict().index[-3:], census.drop(columns="cluster")
    close(results.predict(plain)[unsampled], results.predict()[unsampled])
    assert (results.predict(plain) - results.predict()).abs().max() > 0.01
    with pytest.raises(InputError, match="column of the clusters"):
        results.predict(plain, level="cluster")


def test_synthetic_estimates_leave_out_the_sample(nested):
    results, _, census = nested
    strangers = census.assign(area=census["area"] + 100, region=census["region"] + 100)
    close(results.predict(which="synthetic"), results.predict(strangers), 1e-6)
    assert results.mse(which="synthetic").mean() > results.mse().mean()


def test_weights_remove_the_bias_of_informative_sampling():
    sample, census = people(np.random.default_rng(0), m=60, sd=(0.5, 0, 0), tilt=0.7)
    weighted, truth = fit_people(sample, census, weights="w"), census["y"].mean()
    assert fit_people(sample, census).predict().mean() > 1.3 * truth
    close(weighted.predict().mean(), truth, 0.1)
    close(fit_people(sample, census, weights=1e6 * sample["w"]).mse(), weighted.mse(), 1e-6)
    equal = fit_people(sample, census, weights=1.0 + sample["area"])
    close(equal.mse(), fit_people(sample, census).mse(), 1e-6)


def test_gamma_effects_give_the_closed_forms():
    data = table(np.random.default_rng(0), 0.3, effects="gamma", poisson=True)
    results = fit_table(data, ["ml"], poisson=True, dispersion="gamma")
    a, rate = (
        1 / results.sigma2_v,
        np.exp(results.params["Intercept"] + results.params["x"] * data["x"]),
    )
    expected = (rate * data["n"]).where(data["y"].notna(), 0)
    close(results.predict(), rate * (a + data["y"].fillna(0)) / (a + expected))
    close(results.predict(total=True), results.predict() * data["n"])
    close(results._own_predictor.mse_at_known_params(), results.predict() * rate / (a + expected))
    close(results.llf, np.nansum(stats.nbinom.logpmf(data["y"], a, a / (a + expected))))
    estimate, mse = results.predict(), results.mse()
    upper = stats.gamma.ppf(0.95, estimate**2 / mse, scale=mse / estimate)
    close(results.conf_int(0.1, which="areas")[1], upper)
    close(results.rate_ratios()["rate_ratio"], np.exp(results.params))


@pytest.mark.parametrize("keywords", [{}, {"poisson": True, "dispersion": "gamma"}])
def test_a_variance_of_zero_is_reported_and_leaves_honest_intervals(keywords):
    data = table(np.random.default_rng(0), 0.3, sd=0)
    data["y"] = (data["n"] * data["truth"]).round().where(data["y"].notna())
    with pytest.warns(BoundaryWarning, match="sigma2_v"):
        results = fit_table(data, ["ml"], **keywords)
    assert results.sigma2_v == 0 and results.converged and np.isfinite(results.bse).all()
    default = fit_table(data, **keywords)
    assert default.sigma2_v > 0
    close(results.mse(), default.mse(), 0.1)
    assert results.diagnostics().table["pvalue"].notna().any()


@pytest.mark.slow
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1e3, 1e7]))
def test_invariances(seed, unit):
    data = table(np.random.default_rng(seed), 0.2, m=25)
    frame = lambda results: results.get_prediction().summary_frame()
    plain, flipped = frame(fit_table(data)), frame(fit_table(data.assign(y=data["n"] - data["y"])))
    close(1 - flipped[["estimate", "ci_upper"]], plain[["estimate", "ci_lower"]], 1e-5)
    close(fit_table(data.assign(x=unit * (data["x"] + 2000))).mse(), plain["mse"], 1e-5)
    counts = lambda d: fit_table(d, poisson=True).get_prediction(total=True).conf_int()
    close(counts(data.assign(n=unit * data["n"])), counts(data), 1e-5)


def test_areas_with_no_cases_or_only_cases_stay_inside():
    data = table(np.random.default_rng(0), 0.5, n=(2, 6), sd=2)
    frame = fit_table(data).get_prediction().summary_frame()
    assert {0, 1} <= set(frame["direct"])
    assert (frame["ci_lower"] > 0).all() and (frame["ci_upper"] <= 1).all()
    assert frame["estimate"].between(0.01, 0.99).all()


def test_a_small_population_may_have_no_cases():
    sample, census = drawn(rate=0.04)
    assert (fit_people(sample, census).conf_int(which="areas")[0] == 0).any()
    assert (fit_people(sample, census, fpc=False).conf_int(which="areas")[0] > 0).all()


def test_area_level_covariates_need_only_a_table():
    sample, census = (f.assign(z=np.sin(f["area"])) for f in drawn())
    means = census.groupby("area").agg(z=("z", "first"), N=("z", "size"))
    fit = lambda **kw: BinomialEBP.from_formula("y ~ z", sample, area="area", **kw).fit()
    whole, sized, bare = (
        fit(census=census),
        fit(pop_means=means, pop_size="N"),
        fit(pop_means=means),
    )
    close(sized.mse(total=True), whole.mse(total=True), 1e-6)
    close(bare.mse(), fit(census=census, fpc=False).mse(), 1e-6)
    close(fit(census=means).mse(), bare.mse())


def test_from_survey_counts_effective_trials():
    sample, census = drawn(m=30, sd=(0.4, 1.2, 0))
    areas = census.groupby("area").agg(x=("x", "mean"), region=("region", "first"), N=("x", "size"))
    model = lambda **kw: BinomialEBP.from_survey(
        "y ~ x", sample, area="area", covariates=areas, **kw
    )
    counts = areas.join(sample.groupby("area")["y"].agg(y="sum", n="size")).reset_index()
    plain = model().fit()
    close(plain.mse(), fit_table(counts).mse(), 1e-6)
    design = SurveyDesign("w", strata="area", psu="cluster")
    clustered = model(design=design, pop_size="N").fit()
    assert clustered.model._data.direct.effective_size.mean() < 0.6 * counts["n"].mean()
    close(model(weights="w", strata="area", psu="cluster").fit().mse(), clustered.mse())
    direct = saestat.direct_estimates(sample, "y", area="area", design=design)
    frame = clustered.get_prediction().summary_frame().dropna()
    close(frame[["direct", "direct_se", "n"]], direct[["estimate", "se", "n"]])
    close(clustered.predict(total=True), 70 * clustered.predict())
    old = model(design=design, subset=sample["old"] == 1, region="region").fit()
    assert old.predict().mean() > clustered.predict().mean() and old.sigma2_region > 0
    with pytest.raises(InputError, match="population sizes"):
        plain.predict(total=True)


def test_from_survey_allows_no_cases_in_a_small_area_without_any():
    sample = drawn(rate=0.04)[0]
    ends = lambda w: (
        BinomialEBP.from_survey("y ~ 1", sample, area="area", weights=w * sample["w"])
        .fit()
        .get_prediction()
        .summary_frame()
    )
    assert ((ends(1)["ci_lower"] == 0) == (ends(1)["direct"] == 0)).all()
    assert (ends(1)["direct"] == 0).any() and (ends(1000)["ci_lower"] > 0).all()


def test_benchmarking_on_the_logit_scale():
    data = table(np.random.default_rng(0), 0.03)
    results = fit_table(data)
    moved = results.benchmark(target=0.02, method="logit", target_var=0, n_boot=10, rng=0)
    close(np.average(moved.predicted_mean, weights=data["n"]), 0.02)
    assert np.ptp(special.logit(moved.predicted_mean) - special.logit(results.predict())) < 1e-9
    assert (moved.conf_int()[0] > 0).all() and "95%, beta" in moved.summary().as_text()


def test_odds_ratios(nested):
    results = nested[0]
    close(results.odds_ratios(0.1), np.exp(np.c_[results.params, results.conf_int(0.1)]))
    assert f"{np.exp(results.params['old']):.4f}" in results.summary().as_text()


def test_remove_data_keeps_every_level_but_the_census(nested):
    results, _, census = nested
    kept = pickle.loads(pickle.dumps(results))
    kept.remove_data()
    kept = pickle.loads(pickle.dumps(kept))
    close(kept.mse(level="region"), results.mse(level="region"))
    close(kept.mse(census, within="old"), results.mse(within="old"))
    for call in (lambda: kept.predict(within="old"), lambda: kept.mse(method="bootstrap")):
        with pytest.raises(InputError, match="remove_data"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["bic", "fence"])
def test_select_drops_noise(criterion):
    sample, census = (f.assign(noise=np.sin(f.index)) for f in drawn(m=40, poisson=True, rate=1))
    model = PoissonEBP.from_formula("y ~ x + old + noise", sample, area="area", census=census)
    close(
        saestat.select(model, criterion).results.mse(),
        fit_people(sample, census, poisson=True).mse(),
        1e-6,
    )


@pytest.mark.slow
def test_simulations_run_both_routes():
    census = drawn()[1]
    estimators = {
        "units": Estimator(BinomialEBP, "y ~ x + old"),
        "areas": Estimator(BinomialEBP.from_survey, "y ~ x", weights="weight"),
        "direct": Estimator(saestat.direct_estimates, "y"),
    }
    study = simulate(census, estimators, y="y", area="area", design=Stratified(10), n_rep=4, rng=0)
    mse = study.table(["mse"])["mse"]
    assert mse["units"] < mse["direct"] and mse["areas"] < mse["direct"]
