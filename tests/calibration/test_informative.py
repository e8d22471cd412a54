"""Gain and MSE in simulations of informative sampling."""

import pytest

from tests.benchmarks import model_failures as failures


@pytest.mark.slow
@pytest.mark.parametrize("case", ["ignorable", "strong"])
def test_gain_over_the_eblup_and_honest_mse(case):
    table = failures.informative_study(case, 50)
    ours, eblup = table.loc[["relative", "log", "shift"]], table.loc["eblup"]
    assert ours["ratio"].between(0.87, 1.13).all() and (ours["coverage"] > 0.925).all()
    assert (ours["mse"] < (1.03 if case == "ignorable" else 0.65) * eblup["mse"]).all()
    if case == "strong":
        assert (ours["bias"].abs() < abs(eblup["bias"]) / 5).all()


@pytest.mark.slow
@pytest.mark.parametrize("step", ["areas", "raked", "projections", "nonresponse"])
def test_the_default_is_honest_under_rescaled_weights(step):
    table = failures.reweighted_study("strong", step, 25)
    assert 0.85 < table.at["default", "ratio"] < 1.15 and table.at["default", "coverage"] > 0.925
    assert table.at["p", "coverage"] < 0.9
