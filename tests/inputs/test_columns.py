"""Columns as users have them: their types, names, gaps and units."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from statsmodels.tools import sm_exceptions

from saestat import (
    DataWarning,
    FayHerriot,
    InputError,
    TwoLevelModel,
)
from tests.helpers.cases import make
from tests.helpers.support import close, ignoring
from tests.inputs.support import same, with_cell

CONVERSIONS = {
    "float32": lambda f: f.astype({"x": "float32"}),
    "integer": lambda f: f.astype({"x": "int8", "flag": bool}),
    "nullable": lambda f: f.astype({"flag": bool}).convert_dtypes(),
    "arrow": lambda f: f.astype({"flag": bool}).convert_dtypes(dtype_backend="pyarrow"),
    "object": lambda f: f.astype(object),
    "polars": lambda f: pl.from_pandas(f),
    "dict": lambda f: f.to_dict("list"),
}


@pytest.mark.parametrize("kind", CONVERSIONS)
def test_column_types_are_as_float64(case, kind):
    clean = case.changed(lambda f: f.assign(x=(10 * f["x"]).round(), flag=f["area"] % 2 * 1.0))
    formula = "y ~ x + flag + I(flag * x * 100)"
    keywords = {"re_formula": "x"} if case.cls is TwoLevelModel else {}
    results = clean.changed(CONVERSIONS[kind]).fit(formula, **keywords)
    plain = clean.fit(formula, **keywords)
    pd.testing.assert_series_equal(results.params, plain.params)
    pd.testing.assert_series_equal(results.mse(), plain.mse())


@pytest.mark.parametrize("column", ["x", "y"])
@pytest.mark.parametrize(
    ("cell", "remedy"),
    [
        ("..", "na_values"),
        (".", "na_values"),
        ("x", "na_values"),
        ("N/A", "na_values"),
        ("1,5", "decimal"),
        ("1.5", "to_numeric"),
    ],
)
def test_numbers_held_as_text_show_the_cell_and_the_remedy(case, column, cell, remedy):
    data = with_cell(case.data.dropna().astype({column: str}), column, cell)
    with pytest.raises(InputError, match=f"Column '{column}'.*{remedy}") as caught:
        case.model(data=data)
    assert remedy == "to_numeric" or repr(cell) in str(caught.value)
    assert ("C(x)" in str(caught.value)) == (column == "x")


def test_text_in_a_function_a_keyword_or_the_population(case):
    with pytest.raises(InputError, match="'..'.*na_values"):
        case.model("y ~ np.exp(x)", with_cell(case.data, "x", ".."))
    with pytest.raises(InputError, match="'..'.*na_values"):
        case.fit().predict(with_cell(case.areas, "x", ".."))
    for column in set(case.keywords.values()) & set(case.data):
        with pytest.raises(InputError, match="'..'.*na_values"):
            case.model(data=with_cell(case.data, column, ".."))


def test_numeric_text_is_a_factor_on_request(case):
    coded = case.changed(lambda f: f.assign(g=(f["area"] % 3).astype(str)))
    assert list(coded.fit("y ~ x + C(g)").params.index) == [
        "Intercept",
        "C(g)[T.1]",
        "C(g)[T.2]",
        "x",
    ]


def test_awkward_and_misspelled_names(case):
    named = case.changed(
        lambda f: f.rename(columns={"x": "größe m²", "y": "my y", "area": "the area"})
    )
    same(named.table("Q('my y') ~ Q('größe m²')", area="the area"), case.table())
    with pytest.raises(InputError, match="no column 'X'. Did you mean 'x'"):
        case.model("y ~ X")
    with pytest.raises(InputError, match="Did you mean 'area'"):
        case.model(area="aera")
    with pytest.raises(InputError, match=r"Q\("):
        named.model("my y ~ 1")
    with pytest.raises(InputError, match="np.log"):
        case.model("y ~ log(x)")


def test_incomplete_units_are_dropped_from_every_input(unit_case):
    data = unit_case.data
    holes = dict(
        zip(
            ["y", "x", "area", *{"w"} & set(unit_case.keywords.values())],
            (3, 8, 20, 30),
            strict=False,
        )
    )
    for column, row in holes.items():
        data = with_cell(data, column, np.nan, row)
    with pytest.warns(DataWarning, match=f"Dropped {len(holes)} of") as caught:
        results = unit_case.fit("y ~ center(x)", data)
    assert len(caught) == 1
    same(
        results.get_prediction().summary_frame(),
        unit_case.table(data=unit_case.data.drop(holes.values())),
    )
    assert f"Dropped {len(holes)} row" in results.summary().as_text()
    assert results.resid.index.equals(unit_case.data.index.drop(list(holes.values())))
    with pytest.raises(sm_exceptions.MissingDataError, match="rows 3, 8, 20"):
        unit_case.model(data=data, missing="raise")


def test_per_row_values_follow_subset_and_index(case):
    keyword, column = ("sampling_var", "v") if case.cls is FayHerriot else ("area", "area")
    keep = case.data.index % 7 != 6
    with ignoring(DataWarning):
        plain = case.table(data=case.data[keep])
        for values in (
            case.data[column][::-1],
            case.data[column].to_numpy(),
            case.data[column].tolist(),
        ):
            means = None if case.means is None else case.means.set_index("area")
            for subset in (keep, case.data.index[keep]):
                same(case.table(means=means, subset=subset, **{keyword: values}), plain)
    with pytest.raises(InputError, match="aligned by index"):
        case.model(**{keyword: case.data[column][1:]})
    with pytest.raises(InputError, match="values for"):
        case.model(**{keyword: case.data[column].to_numpy()[1:]})


def test_wholly_empty_rows_are_ignored(case):
    padded = case.changed(lambda f: f.reindex([*f.index[:3], 900, *f.index[3:], 901]))
    pd.testing.assert_frame_equal(padded.table(missing="raise"), case.table())


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_missing_or_infinite_covariate_of_an_area_is_named(case, value):
    areas = with_cell(case.areas, "x", value)
    with pytest.raises(InputError, match="'x' is .* area 4"):
        case.model(data=areas) if case.means is None else case.model(means=areas)
    if case.means is not None:
        census = with_cell(case.data, "x", value)
        with pytest.raises(InputError, match=f"'x' is .* area {census['area'][3]}"):
            case.model(census=census, pop_size=None)


def test_the_logarithm_of_zero_is_named(case):
    data = with_cell(case.data.assign(x=case.data["x"].abs()), "x", 0)
    with pytest.raises(InputError, match=rf"'np.log\(x\)' is infinite.*area {data['area'][3]}"):
        case.model("y ~ np.log(x)", data)
    with pytest.raises(InputError, match="'y' is infinite"):
        case.model(data=with_cell(case.data, "y", -np.inf))


def test_population_columns_match_by_name(unit_case):
    same(
        unit_case.table("y ~ x + z", means=unit_case.means.iloc[:, ::-1].assign(more="a")),
        unit_case.table("y ~ x + z"),
    )


@pytest.mark.parametrize("value", [-1.0, np.inf])
@pytest.mark.parametrize(
    ("name", "keyword", "column"),
    [
        ("FayHerriot", "sampling_var", "v"),
        ("PseudoEBLUP", "weights", "w"),
        ("TwoLevelModel", "weights", "w"),
        ("NestedErrorEBLUP", "error_var", "k2"),
    ],
)
def test_negative_or_infinite_variances_and_weights(name, keyword, column, value):
    case = make(name)
    with pytest.raises(
        InputError, match=f"{keyword} must be finite.* is {value} for (row 3|area 4)"
    ):
        case.model(data=with_cell(case.data, column, value), **{keyword: column})


def test_zero_weights_drop_rows_and_scale_does_not_matter():
    case = make("PseudoEBLUP")
    with pytest.warns(DataWarning, match="Dropped 1 .* zero weight"):
        same(
            case.table(data=with_cell(case.data, "w", 0)), case.table(data=case.data.drop(index=3))
        )
    same(case.table(weights=1e6 * case.data["w"]), case.table(), 1e-9)


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e8)])
def test_the_unit_of_the_response_does_not_matter(case, scale, shift):
    data = case.data.assign(y=scale * case.data["y"] + shift, v=scale**2 * case.data.get("v", 1))
    table, plain = case.table(data=data), case.table()
    close((table["estimate"] - shift) / scale, plain["estimate"], 1e-6)
    close(table["mse"] / scale**2, plain["mse"], 1e-5)


@pytest.mark.parametrize(
    "change", [lambda x: 2000 + x, lambda x: 1e9 * x, lambda x: 1e7 + 1e-2 * x]
)
def test_the_unit_of_a_covariate_does_not_matter(case, change):
    moved, plain = case.changed(lambda f: f.assign(x=change(f["x"]))).fit(), case.fit()
    same(moved.get_prediction().summary_frame(), plain.get_prediction().summary_frame())
    close(moved.f_test("x = 0").fvalue, plain.tvalues["x"] ** 2, 1e-5)


def test_totals_given_as_means_warn(unit_case):
    with pytest.warns(DataWarning, match="means, not totals"):
        unit_case.model(means=unit_case.means.assign(x=lambda f: f["x"] * f["N"]))


def test_polars_masks_and_enums():
    case = make("FayHerriot")
    data = pl.from_pandas(case.data).with_columns(pl.col("region").cast(pl.Enum(["c", "a", "b"])))
    results = case.fit("y ~ region", data, subset=data["area"] > 2)
    assert list(results.params.index) == ["Intercept", "region[T.a]", "region[T.b]"]
    assert results.predict().index[0] == 3
    with pytest.raises(InputError, match="booleans"):
        case.model(subset=(case.data["area"] > 2).astype(int))
