"""Fay-Herriot on a transformed scale."""

import numpy as np
import pytest
from scipy import special, stats

from saestat import DataWarning, FayHerriot, InputError
from tests.area.fay_herriot.support import model
from tests.helpers.support import close, fit, random_areas

TRANSFORMS = {
    "log": (np.log, np.exp, lambda y, v: v / y**2),
    "logit": (special.logit, special.expit, lambda y, v: v / (y * (1 - y)) ** 2),
    "arcsine": (
        lambda y: np.arcsin(np.sqrt(y)),
        lambda t: np.sin(np.clip(t, 0, np.pi / 2)) ** 2,
        lambda y, v: v / (4 * y * (1 - y)),
    ),
}


@pytest.fixture
def rates():
    data = random_areas(5, m=12, a=4, unsampled=1)
    y = special.expit((data["y"] - 18) / 2)
    return data.assign(y=y, v=y * (1 - y) / 15, n=15)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_transformations_match_a_fit_on_the_transformed_scale(name, rates):
    forward, inverse, variance = TRANSFORMS[name]
    plain = model(rates.assign(y=forward(rates["y"]), v=variance(rates["y"], rates["v"]))).fit(
        "areml"
    )
    delta = {"transformation": name, "linearise_at": "direct"}
    results = model(rates, **delta).fit("areml")
    naive = model(rates, **delta, back_transform="naive").fit("areml")
    z = np.linspace(-9, 9, 60_001)[:, None]
    mass, centre = stats.norm.pdf(z[:, 0]) * 3e-4, plain.predict().to_numpy()
    corrected = mass @ inverse(centre + z * np.sqrt(plain.mse_components()["g1"].to_numpy()))
    close(results.predict(), corrected, 1e-6)
    close(naive.predict(), inverse(centre))
    spread = inverse(centre + z * np.sqrt(plain.mse().to_numpy()))
    close(results.mse(), mass @ (spread - corrected) ** 2, 1e-6)
    close(naive.mse(), mass @ (spread - inverse(centre)) ** 2, 1e-6)
    for keywords in ({}, {"method": "bootstrap", "rng": 0}, {"mse": "bootstrap", "rng": 0}):
        ends = plain.conf_int(which="areas", **keywords)
        close(results.conf_int(which="areas", **keywords), inverse(ends), atol=1e-12)
    table = results.get_prediction().summary_frame()
    close(table[["direct", "direct_se"]], np.c_[rates["y"], np.sqrt(rates["v"])])


def test_arcsine_takes_rates_of_zero_and_one(rates):
    inner = model(rates, transformation="arcsine", linearise_at="direct").fit("areml").predict()
    sized = {"transformation": "arcsine", "sampling_var": None, "effective_size": "n"}
    close(model(rates, **sized, linearise_at="direct").fit("areml").predict(), inner)
    rates.loc[:1, ["y", "v"]] = [[0, 0], [1, 0]]
    table = model(rates, **sized).fit().get_prediction().summary_frame()
    assert table[["estimate", "ci_lower", "ci_upper"]].stack().between(0, 1).all()
    assert (table["mse"] > 0).all()
    for name in TRANSFORMS:
        with pytest.raises(InputError, match="estimate 0 of areas? 1.*effective_size"):
            model(rates, transformation=name)
    with pytest.raises(InputError, match="not percentages"):
        model(rates.assign(y=100 * rates["y"]), **sized)


@pytest.mark.parametrize("response", ["np.log(y)", "I(100 * y)", "I(y / 100)"])
def test_a_response_rescaled_in_the_formula_warns_of_its_variances(response):
    data = random_areas(0, a=3).assign(y=lambda f: f["y"] + 50)
    stored = {"sampling_var": "v"}, {"sampling_var": data["v"]}, {"sampling_se": "v"}
    for errors in stored:
        with pytest.warns(DataWarning, match="'v' are used as they are"):
            FayHerriot.from_formula(f"{response} ~ x", data, **errors)


def test_computed_variances_and_offsets_need_no_warning():
    data = random_areas(0, a=3).assign(y=lambda f: f["y"] + 50)
    logged = model(data, "np.log(y) ~ x", sampling_var=data["v"] / data["y"] ** 2)
    close(fit(logged).params, fit(model(data, transformation="log")).params)
    close(fit(model(data, "I(y - x) ~ x")).params, fit(model(data)).params - [0, 1], 1e-6)
