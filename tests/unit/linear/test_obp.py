"""The observed best predictor of the nested-error model."""

import numpy as np
import pytest
from scipy import optimize

from saestat import (
    InputError,
    NestedErrorEBLUP,
)
from tests.helpers.support import close, random_units
from tests.unit.linear.support import FORMULA


def test_observed_best_predictor_minimises_the_published_criterion():
    # With area-level covariates, the criterion is that of Jiang, Nguyen and Rao (2015).
    units, means = random_units(4, 20, sizes=(2, 8), sd_v=2)
    results = NestedErrorEBLUP.from_formula(
        "y ~ z", units, area="area", pop_means=means, pop_size="N"
    ).fit("obp")
    y = units.groupby("area")["y"].agg(["mean", "var", "size"]).reset_index()
    f = y["size"] / means["N"]

    def predict(t):
        a = f + (1 - f) * y["size"] * t[2] ** 2 / (1 + y["size"] * t[2] ** 2)
        return a, t[0] + t[1] * means["z"], a * y["mean"] + (1 - a) * (t[0] + t[1] * means["z"])

    def criterion(t):
        a, fitted, estimate = predict(t)
        square = y["mean"] ** 2 - (1 - f) * y["var"] / y["size"]
        return np.sum(estimate**2 - 2 * (1 - a) * fitted * y["mean"] + (1 - 2 * a) * square)

    best = optimize.minimize(
        criterion, [16, 1, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-11}
    )
    close(results.params, best.x[:2], 1e-4)
    close(results.predict(), predict(best.x)[2], 1e-5)


def test_observed_best_predictor_follows_shifts_and_scales():
    units, means = random_units(4, 20, unsampled=2)
    build = lambda data: NestedErrorEBLUP.from_formula(FORMULA, data, area="area", pop_means=means)
    plain, moved = build(units).fit("obp"), build(units.assign(y=1e4 + 3 * units["y"])).fit("obp")
    close(moved.predict(), 1e4 + 3 * plain.predict(), 1e-10)
    close(moved.mse(n_boot=20, rng=0), 9 * plain.mse(n_boot=20, rng=0), 1e-6)
    with pytest.raises(InputError, match="choose from 'bootstrap'"):
        plain.mse(method="analytic")
    with pytest.raises(InputError, match="population means"):
        NestedErrorEBLUP.from_formula(FORMULA, units, area="area").fit("obp")
