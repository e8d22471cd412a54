"""Rates that a linear model or benchmarking takes out of their range."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import saestat
from saestat import FayHerriot, InferenceWarning
from tests.helpers.support import fit


@pytest.fixture(scope="module")
def survey():
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 30)
    units = pd.DataFrame({"area": np.repeat(np.arange(30), 20), "x": np.repeat(x, 20), "w": 5.0})
    chance = special.expit(1.5 * units["x"] - 2 + 0.7 * rng.normal(size=30)[units["area"]])
    return units.assign(y=1.0 * (rng.random(600) < chance))


@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (saestat.NestedErrorEBLUP, {}),
        (saestat.PseudoEBLUP, {"weights": "w"}),
        (saestat.EBP, {"transformation": None}),
    ],
)
def test_a_two_valued_response_keeps_its_range_or_warns(survey, model, keywords, unit):
    census = pd.concat([survey] * 5)
    data = survey.assign(y=unit * survey["y"])
    results = fit(model.from_formula("y ~ x", data, area="area", census=census, **keywords))
    with pytest.warns(InferenceWarning, match=f"between 0 and {unit}.*out of that range"):
        assert results.predict().min() < 0


def test_area_level_rates_warn_and_the_remedy_works(survey):
    areas = survey.groupby("area")[["x"]].mean()
    keywords = {"area": "area", "covariates": areas}
    linear = fit(FayHerriot.from_survey("y ~ x", survey, smooth="deff", **keywords))
    with pytest.warns(InferenceWarning, match="arcsine"):
        assert linear.get_prediction().predicted_mean.min() < 0
    with pytest.warns(InferenceWarning, match="regions -2, "):
        linear.aggregate("x", np.ones(30))
    mended = fit(FayHerriot.from_survey("y ~ x", survey, transformation="arcsine", **keywords))
    assert mended.predict().between(0, 1).all()


@pytest.mark.parametrize("unit", [1, 100])
def test_benchmarking_beyond_the_range_warns_and_the_remedy_works(unit):
    rates = pd.DataFrame({"y": [0.95, 0.40] * 5, "v": 0.01})
    fitted = lambda k: FayHerriot.from_formula("y ~ 1", rates * [k, k * k], sampling_var="v").fit()
    keywords = {"weights": [1] * 10, "n_boot": 50, "rng": 1}
    with pytest.warns(InferenceWarning, match=f"range 0 to {unit}.*logit"):
        fitted(unit).benchmark(target=0.8 * unit, method="ratio", **keywords)
    assert fitted(1).benchmark(target=0.8, method="logit", **keywords).predicted_mean.max() < 1


def test_a_ratio_with_a_denominator_near_zero_warns_and_the_remedy_works():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"region": np.arange(60) // 6, "v": 0.003, "size": 1.0})
    data["x"] = 0.05 * data["region"] + 1.05
    data["y"] = data["x"] + 0.09 * rng.normal(size=60)
    fitted = lambda frame: FayHerriot.from_formula("y ~ x", frame, sampling_var="v").fit()
    assert fitted(data).benchmark("size", method="ratio", by="region", rng=0).se_mean.max() < 0.1
    low = fitted(data.assign(y=data["y"] - 1))
    with pytest.warns(InferenceWarning, match="regions? 0.*near zero.*'difference'"):
        low.benchmark("size", method="ratio", by="region", rng=0)
    assert low.benchmark("size", by="region").se_mean.max() < 0.1
