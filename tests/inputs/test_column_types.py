"""Columns keep their type, and every remedy for one of the wrong type works."""

import datetime
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import saestat as sae

from .every_model import (
    SCHOOLING,
    area_table,
    build,
    follow,
    messages,
    predict,
    put,
    quoted_code,
    same,
    tables,
    through_stata,
)

SURVEY, CENSUS = tables()


def both(**columns):
    return SURVEY.assign(**columns), CENSUS.assign(**columns)


def only_message(formula, data, **keywords):
    (message,) = messages(lambda: build(formula, data, **keywords))
    return message


# Integers


@pytest.mark.parametrize("dtype", ["int64", "int32", "uint16", "Int64", "int64[pyarrow]", object])
@pytest.mark.parametrize("census_dtype", ["int64", float, "category", str])
def test_integer_codes_stay_integers_in_text(dtype, census_dtype):
    survey, census = SURVEY.astype({"fips": dtype}), CENSUS.astype({"fips": census_dtype})
    same(
        predict("y ~ C(fips.astype(str).str.zfill(5).str[:2])", survey, census),
        predict("y ~ C(fips)", SURVEY, CENSUS),
    )


@pytest.mark.parametrize(
    "term", ["C(long)", "C(long % 10)", "C(10**17 + x)", "C(long.astype(str))"]
)
def test_codes_of_18_digits_stay_apart(term):
    survey, census = both(long=lambda t: 10**17 + t["x"])
    same(predict(f"y ~ {term}", survey, census), predict("y ~ C(x)", survey, census))


def test_long_codes_with_gaps_and_as_floats():
    survey, census = both(long=lambda t: (10**17 + t["x"]).astype("Int64"))
    gappy = pl.from_pandas(survey.assign(long=survey["long"].mask(survey.index == 0)))
    with pytest.warns(sae.DataWarning, match="Dropped 1"):
        assert build("y ~ C(long)", gappy).exog_names[1] == "C(long)[T.100000000000000002]"
    with pytest.raises(sae.InputError, match="lose digits"):
        build("y ~ C(long)", survey, census=census.astype({"long": float}))


def halved(x):
    out = np.zeros_like(x)
    out[np.asarray(x > 2)] = x[x > 2] / 2
    return out


@pytest.mark.parametrize(
    "term",
    ["I(big**4)", "np.log(fourth(big))", "fourth(big)", "I(huge**2)", "I(x**-1)", "halved(x)"],
)
def test_arithmetic_on_integers_neither_overflows_nor_truncates(term):
    survey = SURVEY.assign(big=SURVEY["x"] * 10**6, huge=SURVEY["x"] * 10**17)
    names = {"fourth": lambda v: np.asarray(v) ** 4, "halved": halved}
    floats = survey.astype(dict.fromkeys(["x", "big", "huge"], float))
    same(*(build(f"y ~ {term}", t, eval_env=names).exog for t in (survey, floats)))


# Labels


def test_whole_labels_print_without_a_decimal():
    survey, census = (
        t.astype({"area": float}).assign(region=t["area"] // 10 * 1.0) for t in tables()
    )
    results = build("y ~ x", survey, census=census).fit()
    table = area_table().astype({"area": float})
    for index in (
        results.predict().index,
        results.aggregate("region").mse.index,
        results.random_effects.index,
        sae.direct_estimates(survey, "y", area="area").index,
        sae.FayHerriot.from_formula("y ~ x", table, area="area", sampling_var="v")
        .fit()
        .mse()
        .index,
    ):
        assert index.dtype.kind == "i"
    assert not messages(lambda: results.predict(census))
    assert not messages(lambda: results.aggregate("region", census.groupby("area").size()))


def test_a_categorical_label_keeps_its_order():
    names = [f"area {k}" for k in range(20)]
    survey, census = both(
        area=lambda t: pd.Categorical.from_codes(t["area"], names),
        band=lambda t: pd.Categorical.from_codes(t["area"].cat.codes // 5, SCHOOLING),
    )
    results = build("y ~ x", survey, census=census).fit()
    assert results.predict().index.tolist() == names
    same(results.predict(), predict("y ~ x", SURVEY, CENSUS))
    assert results.aggregate("band").mse.index.tolist() == SCHOOLING
    assert sae.direct_estimates(survey, "y", area="area").index.tolist() == names
    assert build("y ~ band", survey).exog_names[1:] == [f"band[T.{k}]" for k in SCHOOLING[1:]]


def test_bytes_match_text_and_are_not_compared_with_it():
    survey, census = both(area=lambda t: t["area"].map("Zürich {:02d}".format))
    for encoding in ("utf-8", "latin-1"):
        encoded = survey.assign(**{c: survey[c].str.encode(encoding) for c in ("area", "school")})
        with pytest.warns(sae.DataWarning, match="spelled differently"):
            same(predict("y ~ school", encoded, census), predict("y ~ school", SURVEY, CENSUS))
    assert "encoding=" in only_message("y ~ I(school == 'none')", encoded)
    assert "encoding=" in only_message("y ~ x", SURVEY.assign(x=SURVEY["x"].map(b"%d".__mod__)))


@pytest.mark.parametrize("name", ["hh.size", "z.max", "x.1"])
@pytest.mark.parametrize("term", ["{}", "np.log({})"])
def test_a_name_with_a_dot(name, term):
    survey = SURVEY.assign(**{name: SURVEY["x"]})
    (quoted,) = quoted_code(only_message(f"y ~ {term.format(name)}", survey))
    same(
        build(f"y ~ {term.format(quoted)}", survey).exog,
        build(f"y ~ {term.format('x')}", survey).exog,
    )


# Numbers as text

AMOUNTS = (SURVEY["z"] * 700 - 1500).round(2)
NOTATIONS = {
    "percent": "{}%".format,
    "dollars": "${:,.2f}".format,
    "margin": "±{}".format,
    "plus or minus": "+/-{}".format,
    "thousands": "{:,.2f}".format,
    "comma": lambda v: f"{v}".replace(".", ","),
    "german": lambda v: f"{v:,.2f}".translate(str.maketrans(",.", ".,")),
    "french": lambda v: f"{v:,.2f} €".translate(str.maketrans(",.", "\u202f,")),
    "swiss": lambda v: f"{v:,.2f}".replace(",", "'"),
    "minus": lambda v: f"{v}".replace("-", "\u2212"),
    "accounts": lambda v: f"({-v})" if v < 0 else f"{v}",
    "mixed marks": lambda v: f"{v}".replace(".", ",") if v < 0 else f"{v}",
    "plain": str,
}


def mend(code, data, column):
    """Follow a remedy, which is keywords of read_csv or else an expression."""
    if code.startswith(("pandas.", "data[")):
        return data.assign(**{column: follow(code, data)})
    file = io.StringIO(data[["area", column]].to_csv(index=False))
    return data.assign(**{column: pd.read_csv(file, **eval(f"dict({code})"))[column].to_numpy()})


@pytest.mark.parametrize("notation", NOTATIONS)
@pytest.mark.parametrize("gaps", [[], ["..", "x"]])
def test_the_remedy_for_numbers_as_text_gives_the_numbers(notation, gaps):
    amounts = AMOUNTS.abs() if notation in ("margin", "plus or minus") else AMOUNTS
    data = SURVEY.assign(z=[*gaps, *map(NOTATIONS[notation], amounts[len(gaps) :])])
    for formula in ("y ~ z", "z ~ x", "y ~ np.exp(z)"):
        (code,) = quoted_code(only_message(formula, data))
        same(mend(code, data, "z")["z"], np.r_[[np.nan] * len(gaps), amounts[len(gaps) :]])


def test_the_remedy_also_mends_a_row_that_was_dropped():
    data = put(SURVEY, "y", np.nan, 0).assign(z=["-", *map(str, AMOUNTS[1:])])
    (code,) = quoted_code(messages(lambda: build("y ~ z", data))[-1])
    same(mend(code, data, "z")["z"][1:], AMOUNTS[1:])


def test_an_empty_column_is_named():
    assert "no value in column 'z'" in messages(lambda: build("y ~ z", SURVEY.assign(z=np.nan)))[-1]


def test_an_ambiguous_comma_gets_both_remedies():
    data = SURVEY.assign(z=SURVEY["x"].map("{},250".format))
    decimal, thousands = quoted_code(only_message("y ~ z", data))
    same(mend(decimal, data, "z")["z"], SURVEY["x"] + 0.25)
    same(mend(thousands, data, "z")["z"], SURVEY["x"] * 1000 + 250)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_the_remedy_for_yes_and_no_keeps_a_missing_answer_missing(dtype):
    poor = (SURVEY["y"] < 30).astype(float).mask(SURVEY.index == 0)
    data = SURVEY.assign(poor=poor.map({0: "no", 1: "yes"}).astype(dtype))
    estimate = lambda table: sae.direct_estimates(table, "poor", area="area")
    (code,) = quoted_code(messages(lambda: estimate(data))[-1])
    with pytest.warns(sae.DataWarning, match="Dropped 1"):
        same(estimate(mend(code, data, "poor")), estimate(SURVEY.assign(poor=poor)))


# Value labels and dates


@pytest.mark.parametrize(
    "labels", [{6: "6 or more"}, {1: "one", 2: "two", 3: "3"}, {99: "refused"}]
)
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ I(x)", "y ~ x:z"])
def test_a_labelled_number_is_not_silently_a_factor(labels, formula):
    data = through_stata(SURVEY, {"x": labels})
    message, expected = only_message(formula, data), build(formula, SURVEY).exog
    if quoted_code(message):
        same(build(formula, mend(quoted_code(message)[0], data, "x")).exog, expected)
    else:
        assert "convert_categoricals=False" in message
        plain = through_stata(SURVEY, {"x": labels}, convert_categoricals=False)
        same(build(formula, plain).exog, expected)
    assert "write C(" in message
    assert len(build("y ~ C(x)", data).exog_names) == 6


def test_labelled_responses_weights_and_functions_name_the_reader():
    data = through_stata(SURVEY, {"x": {6: "6 or more"}})
    assert "convert_categoricals=False" in only_message("x ~ z", data)
    assert "convert_categoricals=False" in only_message("y ~ np.log(x)", data)
    assert "convert_categoricals=False" in only_message(
        "y ~ z", data, name="PseudoEBLUP", weights="x"
    )
    assert "convert_categoricals=False" in only_message("y ~ x", SURVEY, census=data)


def test_declared_factors_need_no_confirmation():
    bands = pd.cut(SURVEY["x"], [0, 1, 2, 9], labels=["1", "2", "3 or more"])
    for column in (bands, SURVEY["fips"].astype("category"), pd.cut(SURVEY["z"], 3)):
        assert not messages(lambda: build("y ~ g", SURVEY.assign(g=column)))  # noqa: B023


def test_statas_own_missing_values_are_missing():
    gappy = put(SURVEY, "z", np.nan, [0, 1])
    with pytest.warns(sae.DataWarning, match="Dropped 2"):
        model = build("y ~ z", through_stata(gappy, convert_missing=True))
    same(model.exog, build("y ~ z", gappy.dropna()).exog)


DATES = {
    "datetime": lambda d: d,
    "zoned": lambda d: d.dt.tz_localize("Europe/Paris"),
    "objects": lambda d: d.dt.date,
    "arrow": lambda d: d.dt.date.astype("date32[pyarrow]"),
    "period": lambda d: d.dt.to_period("M"),
    "duration": lambda d: d - d.min(),
    "time": lambda d: (d.dt.year - 2000).map(datetime.time),
    "text": lambda d: d.dt.strftime("%Y-%m-%d"),
}


@pytest.mark.parametrize("kind", DATES)
def test_dates_are_not_silently_a_factor(kind):
    survey, census = both(day=lambda t: DATES[kind](pd.to_datetime((2000 + t["x"]).astype(str))))
    message = only_message("y ~ day", survey)
    mended = mend(quoted_code(message)[0], survey, "day")
    assert np.corrcoef(build("y ~ day", mended).exog[:, 1], survey["x"])[0, 1] > 0.9999
    assert "write C(day)" in message
    same(predict("y ~ C(day)", survey, census), predict("y ~ C(x)", survey, census))


# Weights


@pytest.mark.parametrize("name", ["PseudoEBLUP", "InformativeEBLUP", "EBP"])
@pytest.mark.filterwarnings("ignore::saestat.SaestatWarning")
def test_a_negligible_weight_is_zero(name):
    tiny, zero = (put(SURVEY, "w", value, [0, 1, 61]) for value in (5.4e-79, 0))
    assert (
        "Dropped 3 of 200 rows for a zero weight"
        in messages(lambda: build("y ~ x", tiny, name, weights="w", census=CENSUS))[0]
    )
    same(*(predict("y ~ x", t, CENSUS, name=name, weights="w") for t in (tiny, zero)))


def test_an_area_of_negligible_weights_is_not_sampled():
    tiny = SURVEY.assign(w=SURVEY["w"].where(SURVEY["area"] >= 15, 5.4e-79))
    with pytest.warns(sae.DataWarning, match="Dropped 150"):
        assert len(sae.direct_estimates(tiny, "y", area="area", weights="w")) == 5
    assert len(sae.direct_estimates(SURVEY, "y", area="area", weights=SURVEY["w"] * 1e-79)) == 20
