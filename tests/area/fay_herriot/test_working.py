"""Transformations linearised at the fitted values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from saestat import (
    FayHerriot,
    InferenceWarning,
    InputError,
    SpatialFayHerriot,
    direct_estimates,
    smooth_variances,
)
from tests.area.fay_herriot.surveys import draw_survey
from tests.helpers.support import close, fit

INVERSES = {"logit": special.expit, "arcsine": lambda t: np.sin(np.clip(t, 0, np.pi / 2)) ** 2}


def of_table(table, formula="estimate ~ x", **keywords):
    errors = {} if "effective_size" in keywords else {"sampling_var": "var"}
    return FayHerriot.from_formula(formula, table, **errors, **keywords)


def direct_table(seed, rate=None, **keywords):
    survey, x, _ = draw_survey(seed, rate, **keywords)
    return x.join(direct_estimates(survey, "y", area="area"))


@pytest.mark.parametrize("name", INVERSES)
def test_rates_get_the_posterior_of_the_binomial_model(name):
    rng = np.random.default_rng(0)
    x, n = rng.normal(size=400), rng.integers(5, 40, 400)
    cases = rng.binomial(n, special.expit(-2 + 0.4 * x + 0.6 * rng.normal(size=400)))
    table = pd.DataFrame({"estimate": cases / n, "n": n, "x": x})
    results = fit(of_table(table, transformation=name, effective_size="n"))
    z = np.linspace(-7, 7, 2001)[:, None]
    prior_mean = results.params.iloc[0] + results.params.iloc[1] * x
    rates = INVERSES[name](prior_mean + np.sqrt(results.sigma2_v) * z)
    mass = stats.norm.pdf(z) * stats.binom.pmf(cases, n, rates)
    assert (cases == 0).sum() > 40
    close(results.predict(), (mass * rates).sum(axis=0) / mass.sum(axis=0), atol=0.002)
    assert "fitted values" in str(results.summary())


@pytest.mark.parametrize("name", ["log", "logit", "arcsine"])
def test_precise_estimates_give_the_delta_method(name):
    table = direct_table(1, 0.4, psus=(80, 200))
    table["var"] /= 1000
    plain, working = (
        fit(of_table(table, transformation=name, linearise_at=at)) for at in (None, "fitted")
    )
    close(working.predict(), plain.predict(), 1e-4)
    close(working.mse(), plain.mse(), 1e-3)
    assert "fitted values" not in str(plain.summary())


@pytest.mark.parametrize(("name", "rate"), [("log", None), ("logit", 0.2)])
@pytest.mark.parametrize("smooth", [None, "pooled"])
def test_the_delta_method_warns_of_its_bias_and_the_remedy_works(name, rate, smooth):
    table = direct_table(2, rate, areas=600, psus=(30, 50) if rate else (10, 30))
    table = table[table["var"] > 0]
    if smooth:
        table["var"] = smooth_variances(table, smooth)["var"]
    with pytest.warns(InferenceWarning, match="linearise_at='fitted'"):
        biased = fit(of_table(table, transformation=name))
    mended = fit(of_table(table, transformation=name, linearise_at="fitted"))
    assert abs(biased.predict().mean() / table["estimate"].mean() - 1) > 0.03
    close(mended.predict().mean(), table["estimate"].mean(), 0.01)


@pytest.mark.parametrize("method", ["auto", "deff"])
def test_a_smoothed_table_is_linearised_at_the_fitted_values(method):
    table = smooth_variances(direct_table(3, 0.2, areas=300, psus=(50, 70)), method)
    results = fit(of_table(table, transformation="logit"))
    close(results.predict().mean(), table["estimate"].mean(), 0.01)


def test_a_large_area_keeps_its_own_precision():
    table = direct_table(4)
    table.loc[0, ["estimate", "var", "n", "effective_size"]] = [250, 1.0, 60_000, 60_000]
    results = fit(of_table(smooth_variances(table, "auto"), transformation="log"))
    close([results.predict()[0], results.mse()[0]], [250, 1.0], 0.02)


@pytest.mark.parametrize("name", ["log", "logit", "arcsine"])
def test_a_group_without_cases_gets_small_rates_and_real_intervals(name):
    table = direct_table(5, 0.2).assign(group=np.arange(50) < 8)
    table.loc[table["group"], ["estimate", "var"]] = 0.0
    model = of_table(smooth_variances(table, "deff"), "estimate ~ group", transformation=name)
    group = fit(model).get_prediction().summary_frame()[table["group"]]
    assert group["estimate"].between(0, 0.02).all() and group["ci_upper"].between(0.005, 0.15).all()


def test_exact_estimates_stand():
    table = direct_table(6)
    table.loc[0, "var"] = 0
    results = fit(of_table(table, transformation="log", linearise_at="fitted", zero_var="exact"))
    close([results.predict()[0], results.mse()[0]], [table["estimate"][0], 0], atol=1e-9)


@given(st.integers(0, 1000), st.sampled_from(list(INVERSES)))
def test_cases_and_the_rest_are_treated_alike(seed, name):
    table = direct_table(seed, 0.1, areas=20)
    keywords = {"transformation": name, "effective_size": "n", "linearise_at": "fitted"}
    mirrored = fit(of_table(table.assign(estimate=1 - table["estimate"]), **keywords))
    close(1 - mirrored.predict(), fit(of_table(table, **keywords)).predict(), atol=1e-4)


@given(st.integers(0, 1000), st.integers(-8, 8))
def test_the_log_follows_the_unit_of_measurement(seed, power):
    table, unit = direct_table(seed, areas=20), 10.0**power
    other = table.assign(estimate=unit * table["estimate"], var=unit**2 * table["var"])
    one, two = (
        fit(of_table(t, transformation="log", linearise_at="fitted")) for t in (table, other)
    )
    close(two.predict(), unit * one.predict(), 1e-5)


def test_linearise_at_is_checked_and_reaches_the_spatial_model():
    table = direct_table(7, 0.05)
    with pytest.raises(InputError, match="linearise_at cannot apply"):
        of_table(table, linearise_at="fitted")
    keywords = {"transformation": "logit", "effective_size": "n"}
    with pytest.raises(InputError, match="estimate 0 of areas.*linearise_at='fitted'"):
        of_table(table, linearise_at="direct", **keywords)
    ring = {i: [(i - 1) % 50, (i + 1) % 50] for i in range(50)}
    spatial = SpatialFayHerriot.from_formula(
        "estimate ~ x", table, neighbours=ring, linearise_at="fitted", **keywords
    )
    close(spatial.endog, of_table(table, **keywords).endog)
