"""The EBP: MSEs and intervals against their true errors."""

import numpy as np
import pandas as pd
import pytest

from saestat import EBP
from tests.calibration.incomes import SETTINGS, score
from tests.calibration.support import honest, simulate, slow


@slow
@pytest.mark.parametrize("setting", ["census", "rest", "weighted", "boxcox", "skewed"])
def test_ebp_bootstrap(setting):
    rng = np.random.default_rng(1)
    census = pd.DataFrame({"area": np.repeat(np.arange(40), 60), "x": rng.normal(size=2400)})
    drawn = census.index % 60 < np.r_[rng.integers(3, 16, 37), 0, 0, 0][census["area"]]
    keywords = {
        "rest": {"census": census[~drawn], "census_includes_sample": False},
        "weighted": {"weights": rng.uniform(1, 3, drawn.sum())},
        "boxcox": {"transformation": "boxcox"},
    }.get(setting, {})
    names = ["mean", "head_count", "gini"]

    def one(rng):
        errors = (
            (rng.chisquare(12, 2400) - 12) / 24**0.5
            if setting == "skewed"
            else rng.normal(size=2400)
        )
        y = np.exp(
            9 + 0.3 * census["x"] + 0.25 * rng.normal(size=40)[census["area"]] - 0.5 * errors
        )
        ordered = np.sort(y.to_numpy().reshape(40, 60))
        truth = (
            ordered.mean(1),
            (ordered < 6000).mean(1),
            ordered @ np.arange(-59, 60, 2) / (60 * ordered.sum(1)),
        )
        model = EBP.from_formula(
            "y ~ x",
            census.assign(y=y)[drawn],
            area="area",
            threshold=6000,
            **{"census": census} | keywords,
        )
        law = "residual" if setting == "skewed" else "normal"
        table = model.fit().get_prediction(
            indicator=names, n_draws=10, n_boot=3, rng=rng, distribution=law
        )
        for name, values in zip(names, truth, strict=True):
            yield name, table.predicted_mean[name], values, table.mse[name]

    honest(simulate(360, one), 0.10)


@slow
def test_ebp_intervals():
    census = pd.DataFrame(
        {"area": np.repeat(np.arange(40), 60), "x": np.random.default_rng(1).normal(size=2400)}
    )

    def one(rng):
        y = np.exp(
            9
            + 0.3 * census["x"]
            + 0.25 * rng.normal(size=40)[census["area"]]
            + 0.5 * rng.normal(size=2400)
        )
        results = EBP.from_formula(
            "y ~ x",
            census.assign(y=y)[census.index % 60 < 8],
            area="area",
            census=census,
            threshold=6000,
        ).fit()
        for method in ("normal", "bootstrap"):
            ends = results.conf_int(
                which="areas", method=method, indicator="head_count", n_boot=39, rng=rng
            )
            yield method, ends, (y < 6000).groupby(census["area"]).mean()

    assert all(0.925 < coverage < 0.97 for coverage, _ in simulate(50, one).values())


@slow
@pytest.mark.filterwarnings("ignore::saestat.SaestatWarning")
@pytest.mark.parametrize("setting", ["heavy lower tail, clusters", "variance by area"])
def test_ebp_with_other_errors(setting):
    for figures in score(*SETTINGS[setting], runs=20, n_boot=3).values():
        assert abs(figures["bias"]) < 0.04 and abs(figures["ratio"] - 1) < 0.15
