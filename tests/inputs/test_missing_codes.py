"""Codes for missing that were left as numbers."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import saestat as sae
from saestat._inputs.missing_codes import Tally, suspects

from .every_model import (
    UNIT_MODELS,
    area_table,
    build,
    follow,
    messages,
    predict,
    put,
    quoted_code,
    same,
    tables,
)

SURVEY, CENSUS = tables()


def codes_in(values):
    return suspects(Tally.of(np.asarray(values, dtype=float)))


def said(action, pattern):
    with pytest.warns(sae.DataWarning, match=f"{pattern}.*code for missing") as caught:
        action()
    assert sum("code for missing" in str(w.message) for w in caught) == 1


@pytest.mark.filterwarnings("ignore::saestat.SaestatWarning")
@pytest.mark.parametrize("name", UNIT_MODELS)
def test_every_unit_model_names_column_area_and_value(name):
    assert not messages(lambda: build("y ~ x", SURVEY, name, census=CENSUS))
    for column in ("y", "x", *{"w"} & set(UNIT_MODELS[name].values())):
        spoilt = put(SURVEY, column, 999, 61)
        told = messages(lambda: build("y ~ x", spoilt, name, census=CENSUS))  # noqa: B023
        assert f"'{column}' is 999 in the data for row 61 in area 1," in told[0]
    census = put(CENSUS, "x", -99, 130)
    said(
        lambda: build("y ~ x", SURVEY, name, census=census),
        "'x' is -99 in the census for 1 .* area 2",
    )
    results = build("y ~ x", SURVEY, name, census=CENSUS).fit()
    said(lambda: results.predict(census), "'x' is -99 in exog for 1 .* area 2")


@pytest.mark.parametrize("column", ["x", "np.log(z)", "N"])
def test_a_table_of_means(column):
    means = CENSUS.assign(**{"np.log(z)": np.log(CENSUS["z"])}).groupby("area").mean(True)
    means = put(means.assign(N=60 + means.index), column, 99999, 3)
    said(lambda: build("y ~ x + np.log(z)", SURVEY, pop_means=means, pop_size="N"), "99999.*area 3")


@pytest.mark.parametrize(
    ("column", "value"),
    [("y", -666666666), ("x", -999), ("v", 9999), ("v", 999**2), ("v", (222222222 / 1.645) ** 2)],
)
@pytest.mark.parametrize("spatial", [False, True])
def test_a_table_of_areas(column, value, spatial):
    cls = sae.SpatialFayHerriot if spatial else sae.FayHerriot
    ring = {"neighbours": {k: [k % 30 + 1, (k - 2) % 30 + 1] for k in range(1, 31)}}
    table = put(put(area_table(), "y", np.nan, 29), column, value, 4)
    keywords = {"area": "area", "sampling_var": "v", **(ring if spatial else {})}
    said(lambda: cls.from_formula("y ~ x", table, **keywords), f"'{column}' is .* area 5")


def test_arrays_and_a_single_new_area():
    table = area_table()
    exog = np.c_[np.ones(30), put(table, "x", 999, 2)["x"]]
    said(
        lambda: sae.FayHerriot(table["y"].to_numpy(), exog, sampling_var=table["v"]), "'x1' is 999"
    )
    results = sae.FayHerriot.from_formula("y ~ x", table, area="area", sampling_var="v").fit()
    said(lambda: results.predict(pd.DataFrame({"area": [77], "x": [99]})), "'x' is 99 in exog")
    assert not messages(lambda: results.predict(pd.DataFrame({"area": [77], "x": [9]})))


def test_the_survey_functions():
    spoilt = put(SURVEY, "y", -999, 0)
    said(lambda: sae.direct_estimates(spoilt, "y", area="area"), "'y' is -999")
    heavy = put(SURVEY, "w", 9999, 0)
    said(lambda: sae.direct_estimates(heavy, "y", area="area", weights="w"), "'w' is 9999")
    said(lambda: sae.FayHerriot.from_survey("y ~ 1", spoilt, area="area"), "'y' is -999")
    direct = put(sae.direct_estimates(SURVEY, "y", area="area"), "var", 9999, 2)
    said(lambda: sae.smooth_variances(direct), "'var' is 9999 in direct for area 2")
    design = sae.SurveyDesign("w", calibration="x")
    coded = put(SURVEY, "x", 999, 0)
    said(lambda: sae.direct_estimates(coded, "y", area="area", design=design), "'x' is 999")
    totals = CENSUS.groupby("area")[["x"]].sum()
    told = messages(lambda: sae.share_weights(put(SURVEY, "x", 99, 0), totals, weights="w"))
    assert "'x' is 99 in the data for row 0" in told[0]


def test_a_dask_census_is_judged_as_a_whole():
    census = put(CENSUS, "z", 999, [130, 1100])
    lazy = dd.from_pandas(census, 7)
    said(
        lambda: build("y ~ z", SURVEY, "EBP", census=lazy),
        "'z' is 999 .* 2 census row.* areas 2, 18",
    )
    # In the first partition alone, 999 would stand out.
    wide = put(census, "z", np.linspace(500, 1500, 100), list(range(1000, 1100)))
    assert not messages(lambda: build("y ~ z", SURVEY, "EBP", census=dd.from_pandas(wide, 7)))


def test_the_remedy_gives_the_fit_without_these_rows():
    spoilt = put(put(SURVEY, "y", 998, 0), "y", 999, 61)
    (message,) = messages(lambda: build("y ~ x", spoilt))
    mended = spoilt.assign(y=follow("data['y']" + quoted_code(message)[0], spoilt)).dropna()
    same(predict("y ~ x", mended, CENSUS), predict("y ~ x", SURVEY.drop([0, 61]), CENSUS))


def test_a_code_that_is_a_level_or_that_the_formula_handles_is_no_fault():
    coded = put(SURVEY, "x", 99, [0, 61, 62])
    assert not messages(lambda: build("y ~ C(x)", coded))
    assert not messages(lambda: build("y ~ I(x == 99) + np.where(x == 99, 0, x)", coded))
    said(lambda: build("y ~ I(x > 3)", coded), "'x' is 99")


RNG = np.random.default_rng(2)
INCOME = RNG.lognormal(10, 0.8, 2000).round()
RATES = RNG.integers(0, 2, 300)


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        (INCOME, [-9]),
        (INCOME, [-1] * 5),
        (INCOME, [-99999, 9999998, 9999999]),
        (INCOME, [9999999] * 3000),
        (INCOME, [np.float32(-666666666)]),
        (INCOME, [8.988465674311579e307]),
        (INCOME, [2147483647]),
        (RATES, [9]),
        (RATES, [-9, -8, 99]),
        (RNG.integers(1, 6, 300), [8, 9]),
        (RNG.integers(18, 90, 300), [999]),
        (RNG.normal(size=30), [999.9]),
        (RNG.normal(size=30), [-999, 999]),
    ],
)
def test_codes_are_found(column, codes):
    assert set(codes_in(np.r_[column, codes])) == set(map(float, codes))


@pytest.mark.parametrize(
    "column",
    [
        np.r_[INCOME, 99, 999, 9999, 99999],
        np.r_[RNG.integers(0, 97, 500), 99],
        np.r_[RNG.integers(200, 990, 50), 999],
        np.r_[RNG.poisson(1.5, 200), 9],
        np.r_[8_336_817, 3_979_576, (3e6 / np.arange(2, 300)).round()],
        np.r_[RNG.normal(0, 50, 200).round(), -99],
        RNG.integers(-1, 2, 200),
        np.repeat([0, 99], 50),
        np.repeat([1998, 1999], 50),
        1e17 * RNG.lognormal(size=100),
    ],
)
def test_honest_columns_are_left_alone(column):
    assert codes_in(column) == []


def test_false_alarms_are_rare_on_heavy_tails():
    g = np.random.default_rng(3)
    columns = (np.rint((1 + g.pareto(1, 50)) * 10 ** g.uniform(0, 4)) for _ in range(4000))
    assert np.mean([bool(codes_in(column)) for column in columns]) < 0.002
