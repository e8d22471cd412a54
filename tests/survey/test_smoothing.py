"""Smoothed sampling variances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saestat import (
    InputError,
    direct_estimates,
    smooth_variances,
)
from tests.helpers.support import close


@pytest.mark.parametrize("method", ["gvf", "pooled", "deff"])
def test_smoothing_recovers_true_variances_and_fills_gaps(method):
    rng = np.random.default_rng(0)
    n = rng.integers(1, 15, 3000)
    area = np.repeat(np.arange(3000), n)
    y = rng.random(len(area)) < 0.3 if method == "deff" else rng.normal(0, 0.21**0.5, len(area))
    direct = direct_estimates({"y": y, "area": area}, "y", area="area")
    direct.loc[5, "var"] = 0
    smooth = smooth_variances(direct.reindex(range(3001)), method)
    close(smooth["var"][:-1], 0.21 / n, 0.06)
    close(smooth["se"] ** 2, smooth["var"])
    close(smooth["raw_var"][:-1], direct["var"])
    assert np.isnan(smooth["var"][3000])


def test_a_variance_function_takes_a_formula():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"n": rng.integers(3, 30, 2000), "kind": rng.choice(["a", "b"], 2000)})
    truth = np.where(table["kind"] == "a", 1, 5) / table["n"]
    table["var"] = truth * rng.chisquare(table["n"] - 1) / (table["n"] - 1)
    close(smooth_variances(table, formula="np.log(n) + kind")["var"], truth, 0.08)
    with pytest.raises(InputError, match="formula cannot apply"):
        smooth_variances(table, "pooled", formula="kind")
    with pytest.raises(InputError, match="between 0 and 1"):
        smooth_variances(table.assign(estimate=5), "deff")


def normal_table(seed=0, areas=300):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 15, areas)
    variance = 4 / n * rng.chisquare(n - 1) / (n - 1)
    return pd.DataFrame({"estimate": rng.normal(size=areas), "var": variance, "n": n})


def test_auto_shrinks_by_degrees_of_freedom():
    table = normal_table()
    table["df"] = table["n"] - 1
    # Three areas of 2,000 units that vary four times as much: many PSUs, three, and one.
    table.loc[:2, ["var", "n", "df"]] = [[0.008, 2000, 1999], [0.008, 2000, 2], [np.nan, 2000, 0]]
    smooth = smooth_variances(table, "auto")
    close(smooth["var"][0], 0.008, 0.03)
    assert 0.002 < smooth["var"][1] < 0.003 and smooth["raw_weight"][2] == 0
    close(smooth["var"][2], 4, 0.25)
    assert (smooth["var"] * table["n"])[3:].between(3, 8).all()


def test_auto_takes_equal_values_for_one_household_unless_they_are_a_rate():
    table = normal_table()
    table.loc[:1, ["estimate", "var", "n"]] = [[0.37, 0, 8], [0, 0, 8]]
    close(smooth_variances(table, "auto")["var"][:2], [4, 0.5], 0.25)


def test_auto_keeps_skewed_variances_apart_from_their_estimates():
    rng = np.random.default_rng(0)
    y = np.exp(0.8 * rng.normal(size=60_000))
    direct = direct_estimates({"y": y, "area": np.arange(60_000) // 30}, "y", area="area")
    raw, smooth = (
        np.average(direct["estimate"], weights=1 / table["var"])
        for table in (direct, smooth_variances(direct, "auto"))
    )
    assert raw < 0.95 * y.mean()
    close(smooth, y.mean(), 0.005)


@given(st.integers(0, 1000), st.integers(-8, 8))
def test_auto_follows_order_origin_and_scale(seed, power):
    table, unit = normal_table(seed, 20), 10.0**power
    other = table.assign(estimate=unit * (5 - table["estimate"]), var=unit**2 * table["var"])[::-1]
    expected = unit**2 * smooth_variances(table, "auto")["var"]
    close(smooth_variances(other, "auto")["var"][::-1], expected)
