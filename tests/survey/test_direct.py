"""Direct estimates and their variances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from saestat import (
    DataWarning,
    InputError,
    direct_estimates,
    smooth_variances,
)
from tests.helpers.support import close, random_units


@pytest.mark.parametrize("method", ["srs", "ht", "hajek"])
def test_table_3_1_of_hidiroglou_and_you(method):
    units, means = random_units(0)
    sizes, units["w"] = means.set_index("area")["N"], 2 * units["w"]
    keywords = {
        "srs": {},
        "hajek": {"weights": "w"},
        "ht": {"weights": "w", "pop_size": sizes[::-1]},
    }[method]
    table = direct_estimates(units, "y", area="area", method=method, **keywords)
    assert list(table) == ["estimate", "var", "se", "cv", "n", "effective_size"]
    assert table.loc[1, ["var", "se", "cv"]].isna().all()
    for area, own in units.groupby("area"):
        y, n = own["y"], len(own)
        w = own["w"] if method != "srs" else np.ones(n)
        p, size = 1 / (n * w), sizes[area] if method == "ht" else w.sum()
        estimate = np.sum(y / (n * p)) / size
        terms = y / p - size * estimate if method == "ht" else (y - estimate) / p
        variance = np.sum(terms**2) / (size**2 * n * (n - 1)) if n > 1 else np.nan
        close(
            table.loc[area],
            [
                estimate,
                variance,
                variance**0.5,
                variance**0.5 / estimate,
                n,
                w.sum() ** 2 / (w @ w),
            ],
        )
    if method == "ht":
        by_column = direct_estimates(
            units.merge(means[["area", "N"]]),
            "y",
            area="area",
            method="ht",
            weights="w",
            pop_size="N",
        )
        close(by_column, table)


@pytest.fixture
def clustered():
    units = random_units(1, 6, sizes=(5, 12))[0]
    rng = np.random.default_rng(0)
    units = units.assign(
        stratum=rng.integers(3, size=len(units)), psu=rng.integers(4, size=len(units))
    )
    units.loc[:3, ["stratum", "psu"]] = 9
    return units


@pytest.mark.parametrize("method", ["hajek", "ht"])
@pytest.mark.parametrize("rule", ["adjust", "certainty", "missing"])
def test_domain_variances_match_a_loop(clustered, method, rule):
    sizes = {"pop_size": pd.Series(30, range(1, 7))} if method == "ht" else {}
    table = direct_estimates(
        clustered,
        "y",
        area="area",
        weights="w",
        strata="stratum",
        psu="psu",
        method=method,
        lonely_psu=rule,
        **sizes,
    )
    for area in table.index:
        w = clustered["w"] * (clustered["area"] == area)
        scores = (
            w * clustered["y"] / 30
            if sizes
            else w * (clustered["y"] - table["estimate"][area]) / w.sum()
        )
        totals = scores.groupby([clustered["stratum"], clustered["psu"]]).sum()
        variance = sum(len(totals[h]) * totals[h].var() for h in range(3))
        lonely = {
            "adjust": (totals[9, 9] - totals.mean()) ** 2,
            "certainty": 0,
            "missing": np.nan if totals[9, 9] else 0,
        }
        if rule == "adjust" and sizes and not totals[9, 9]:
            lonely["adjust"] = 0  # a stratum that holds none of the area says nothing of it
        close(table["var"][area], variance + lonely[rule])


def test_a_lonely_psu_is_reported(clustered):
    keywords = {"area": "area", "strata": "stratum", "psu": "psu"}
    with pytest.warns(DataWarning, match="single PSU in the strata 9"):
        table = direct_estimates(clustered, "y", **keywords)
    close(table, direct_estimates(clustered, "y", lonely_psu="adjust", **keywords))
    with pytest.raises(InputError, match="strata 9"):
        direct_estimates(clustered, "y", lonely_psu="raise", **keywords)


def test_clustering_lowers_the_effective_size():
    units = random_units(0, sizes=(4, 9))[0].assign(psu=lambda f: f.index)
    once, thrice = (
        direct_estimates(pd.concat([units] * k), "y", area="area", psu="psu") for k in (1, 3)
    )
    close(thrice["var"], once["var"])
    assert (thrice["effective_size"] < thrice["n"] / 2).all()


def test_constant_and_boolean_responses_and_missing_rows():
    units = random_units(0, sizes=(3, 9))[0]
    table = direct_estimates(
        units, np.where(units["area"] == 2, 0.1, units["y"]), area="area", weights="w"
    )
    assert table.loc[2, ["estimate", "var"]].tolist() == [0.1, 0]
    poor = units["y"] < 15
    close(
        direct_estimates(units, poor, area="area")["estimate"], poor.groupby(units["area"]).mean()
    )
    with pytest.warns(DataWarning, match="Dropped 1"):
        table = direct_estimates(
            units.assign(y=units["y"].mask(units.index == 0)), "y", area="area"
        )
    close(table, direct_estimates(units[1:], "y", area="area"))


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "srs", "weights": "w"},
        {"method": "ht", "weights": "w"},
        {"pop_size": "w"},
        {"lonely_psu": "adjust"},
        {"method": "ht", "weights": "w", "pop_size": "w"},
    ],
)
def test_direct_options_that_cannot_apply(keywords):
    with pytest.raises(InputError):
        direct_estimates(random_units(0)[0], "y", area="area", **keywords)


@given(st.integers(0, 1000), st.floats(-6, 6))
def test_direct_estimates_and_smoothing_follow_order_and_scale(seed, power):
    units, scale = random_units(seed)[0], 10**power
    moved = units.assign(y=scale * units["y"], w=units["w"] / scale).sample(
        frac=1, random_state=seed
    )
    plain, other = (
        direct_estimates(frame, "y", area="area", weights="w") for frame in (units, moved)
    )
    for method in ("gvf", "pooled"):
        close(
            smooth_variances(other, method)["var"],
            scale**2 * smooth_variances(plain, method)["var"],
        )
