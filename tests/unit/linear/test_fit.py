"""Special fits of the linear unit-level models, and their tests of effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize
from statsmodels.tools import numdiff

import saestat
from saestat import (
    BoundaryWarning,
    ConvergenceWarning,
    InputError,
    NestedErrorEBLUP,
    PseudoEBLUP,
    TwoLevelModel,
)
from saestat.unit._linear import area_level
from saestat.unit._linear import random_slopes as slopes
from tests.helpers import dense
from tests.helpers.support import close, fit, ignoring, random_units
from tests.unit.linear.support import FORMULA, design


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_two_level_with_an_intercept_alone_is_the_nested_error_model(method):
    units, means = random_units(7, unsampled=2)
    keywords = {"area": "area", "pop_means": means, "pop_size": "N"}
    nested = NestedErrorEBLUP.from_formula(FORMULA, units, **keywords).fit(method)
    table = nested.get_prediction().summary_frame()
    two = TwoLevelModel.from_formula(FORMULA, units, re_formula="1", **keywords).fit(method)
    pd.testing.assert_frame_equal(two.get_prediction().summary_frame(), table)
    # A column of ones takes the general optimiser to the same place.
    keywords["pop_means"] = means.assign(one=1)
    general = TwoLevelModel.from_formula(
        FORMULA, units.assign(one=1), re_formula="0 + one", **keywords
    )
    pd.testing.assert_frame_equal(
        general.fit(method).get_prediction().summary_frame(), table, rtol=1e-5
    )


def test_default_random_part_is_what_varies_within_areas():
    units, _ = random_units(1, slope=1)
    results = fit(TwoLevelModel.from_formula("y ~ x * z + w", units, area="area"))
    assert list(results.cov_re) == list(results.random_effects) == ["Intercept", "x", "w"]


@pytest.mark.parametrize("adjusted", [False, True])
@pytest.mark.parametrize("re_cov", ["unstructured", "diagonal"])
def test_two_level_gradient_is_the_numerical_one(re_cov, adjusted):
    model = TwoLevelModel.from_formula(
        "y ~ x + w", random_units(1, slope=1)[0], area="area", re_cov=re_cov
    )
    deviance = slopes.Deviance(model._data.layout, model._data.response, restricted=True)
    search = slopes.CovarianceSearch(deviance, model._data.method("reml").axes, adjusted)
    theta = np.linspace(0.5, 1.5, len(search.free[0]))
    numerical = numdiff.approx_fprime(theta, lambda t: search.objective(t)[0], centered=True)
    close(search.objective(theta)[1], numerical, 1e-6, 1e-8)


def test_a_fit_that_does_not_converge_says_so(monkeypatch):
    minimize = optimize.minimize
    monkeypatch.setattr(
        optimize, "minimize", lambda *a, **k: minimize(*a, **k | {"options": {"maxiter": 0}})
    )
    model = TwoLevelModel.from_formula(FORMULA, random_units(1, slope=1)[0], area="area")
    with pytest.warns(ConvergenceWarning):
        results = model.fit()
    assert not results.converged
    assert "did not converge" in results.summary().as_text()


def test_zero_area_variance_gives_least_squares(unit_case):
    units = unit_case.data
    with ignoring(UserWarning):
        resid = smf.ols("y ~ x * C(area)", units).fit().resid
    units = units.assign(y=1 + 2 * units["x"] + resid)
    with pytest.warns(BoundaryWarning) as caught:
        results = unit_case.model(data=units).fit()
    assert (len(caught), results.converged, results.sigma2_v) == (1, True, 0)
    weights = units["w"] if unit_case.cls is PseudoEBLUP else 1.0
    close(results.params, smf.wls("y ~ x", units, weights=weights).fit().params)
    assert (results.mse() > 0).all()
    ends = results.conf_int(which="areas", method="bootstrap", n_boot=40, rng=0)
    assert (ends[0] < ends[1]).all()
    if unit_case.cls is not TwoLevelModel:
        assert unit_case.model(data=units).fit("areml").sigma2_v > 0


@pytest.mark.parametrize("method", ["areml", "aml"])
def test_adjusted_likelihood_is_the_dense_maximum(method):
    units, _ = random_units(8, 10, sd_v=0)
    results = NestedErrorEBLUP.from_formula(FORMULA, units, area="area").fit(method)
    d = dense.Mixed(units["y"], design(units), np.ones((len(units), 1)), units["area"] - 1, 10)

    def objective(t):
        return -d.loglike([[np.exp(t[0])]], np.exp(t[1]), method == "areml") - t[0] + t[1]

    close(
        [results.sigma2_v, results.sigma2_e], np.exp(optimize.minimize(objective, [0, 0]).x), 1e-4
    )


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_area_level_fit_is_a_mixed_model_of_the_means(method, monkeypatch):
    units, means = random_units(3, 60, sizes=(1, 6), sd_v=0.5)
    model = NestedErrorEBLUP.from_formula(FORMULA, units, area="area", pop_means=means)
    results, table = model.fit(method, level="area"), units.groupby("area").mean()
    n = units.groupby("area").size()
    d = dense.Mixed(table["y"], design(table), np.ones((60, 1)), np.arange(60), 60, 1 / n)
    at, restricted = (results.cov_re.to_numpy(), results.sigma2_e), method == "reml"
    best = optimize.minimize(lambda t: -d.loglike([[t[0] ** 2]], t[1] ** 2, restricted), [1, 1])
    close([results.sigma2_v, results.sigma2_e], best.x**2, 1e-3)
    close(results.llf, -best.fun, 1e-9)
    ones = np.ones((60, 1))
    weights = d.blup_weights(*at, design(means), ones)
    close(results.predict(), weights @ d.y)
    close(results.predict(which="synthetic"), design(means) @ d.maps(*at)[0] @ d.y)
    # The posterior mean of the squared error, under a uniform prior on the median gamma.
    density, squares = [], []
    for gamma in np.arange(0.5, 100) / 100:
        ratio = gamma / (1 - gamma) / n.median()
        resid = sm.WLS(d.y, design(table), 1 / (ratio + 1 / n)).fit()
        there = np.array([[ratio * resid.scale]]), resid.scale
        blup = d.blup_weights(*there, design(means), ones)
        density.append(np.exp(d.loglike(*there, True)))
        squares.append(np.diag(d.error_cov(*there, blup, ones)) + ((blup - weights) @ d.y) ** 2)
    with pytest.warns(saestat.InferenceWarning, match="barely tell the two variances apart"):
        close(results.mse(), np.average(squares, 0, density), 0.01)
    assert results.nobs == 60
    with monkeypatch.context() as patch:
        patch.setattr(area_level.AreaLevelPredictor, "_gamma_se", lambda *_: 0.1)
        g3, bias, _ = d.estimation_terms(*at, ones, [(0, 0)], restricted)
        close(results.mse(), np.diag(d.error_cov(*at, weights, ones)) + 2 * g3 - bias, 1e-6)
    with pytest.raises(InputError, match="same sample size"):
        NestedErrorEBLUP.from_formula(FORMULA, random_units(0, sizes=(4, 4))[0], area="area").fit(
            level="area"
        )


def test_contextual_effects(unit_case):
    units, means = unit_case.data, unit_case.means
    xbar = units["area"].map(means.set_index("area")["x"])
    units = units.assign(y=units["y"] + 5 * xbar)
    results = unit_case.fit(data=units, contextual=["x"])
    by_hand = unit_case.fit("y ~ x + c", units.assign(c=xbar), means.assign(c=means["x"]))
    assert list(results.params.index) == ["Intercept", "x", "mean(x)"]
    close(results.mse(), by_hand.mse())
    close(results.predict(means[::-1])[::-1], by_hand.predict())
    test = unit_case.fit(data=units).test_contextual()
    close(test.statistic, results.test_contextual("x").statistic)
    assert test.pvalue < 0.001
    if unit_case.cls is NestedErrorEBLUP:
        close(test.statistic, by_hand.tvalues["c"] ** 2)
        assert test.df == (1, 13)
    with pytest.raises(InputError, match="need pop_means or census"):
        unit_case.model(pop_means=None, contextual="x")


def test_area_effects_test_is_the_analysis_of_covariance(unit_case):
    units = unit_case.data
    full = "y ~ x * C(area)" if unit_case.cls is TwoLevelModel else "y ~ x + C(area)"
    with ignoring(Warning):
        f, p, df = smf.ols(full, units).fit().compare_f_test(smf.ols("y ~ x", units).fit())
    test = unit_case.fit().test_area_effects()
    close([test.statistic, test.pvalue, test.df[0]], [f, p, df])
    noise = unit_case.fit(data=units.assign(y=np.random.default_rng(0).normal(size=len(units))))
    drawn = noise.test_area_effects("bootstrap", n_boot=4000, rng=0)
    assert abs(drawn.pvalue - noise.test_area_effects().pvalue) < 0.05
