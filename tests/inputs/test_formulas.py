"""Formulas: their coding, and how they carry to the population."""

import numpy as np
import pandas as pd  # noqa: F401  (a formula uses it)
import pytest

from saestat import (
    DataWarning,
    FayHerriot,
    InputError,
    NestedErrorEBLUP,
    PseudoEBLUP,
    TwoLevelModel,
    datasets,
)
from tests.helpers.cases import make
from tests.helpers.support import close, fit
from tests.inputs.support import with_cell


@pytest.fixture
def population():
    survey, census = datasets.make_survey(14, area_size=40, sample_size=12, n_unsampled=1)
    return (f.assign(kind=np.where(f["members"] > 2, "large", "small")) for f in (survey, census))


UNIT_CLASSES = [
    (NestedErrorEBLUP, {}),
    (PseudoEBLUP, {"weights": "weight"}),
    (TwoLevelModel, {"re_formula": "rooms"}),
]


@pytest.mark.parametrize(("cls", "keywords"), UNIT_CLASSES)
@pytest.mark.parametrize(
    ("term", "column", "values"),
    [
        ("np.log(rooms)", "np.log(rooms)", lambda f: np.log(f["rooms"])),
        ("I(rooms**2)", "I(rooms**2)", lambda f: f["rooms"] ** 2),
        ("rooms:education", "education:rooms", lambda f: f["rooms"] * f["education"]),
        ("kind", "kind[T.small]", lambda f: f["kind"] == "small"),
        ("np.log(rooms):urban", "np.log(rooms)", lambda f: np.log(f["rooms"])),
        ("rooms:urban + np.log(urban) + I(education / 2 - urban)", None, None),
        ("region + standardize(education)", None, None),
    ],
)
def test_the_mean_of_a_function_is_not_the_function_of_the_mean(
    population, cls, keywords, term, column, values
):
    survey, census = population
    means = census.groupby(["area", "region"], as_index=False).mean(numeric_only=True)
    build = lambda **k: cls.from_formula(
        f"score ~ {term}", survey, area="area", fpc=False, **keywords, **k
    )
    if column is not None:
        with pytest.raises(InputError, match="mean of a function.*census="):
            build(pop_means=means)
        means[column] = values(census).groupby(census["area"]).mean().to_numpy()
    close(fit(build(pop_means=means)).predict(), fit(build(census=census)).predict())


def test_a_variable_constant_in_the_sample_by_chance_is_not_area_level(population):
    survey, census = population
    means = census.groupby("area").mean(numeric_only=True)
    survey["employed"] = survey["area"] % 2
    with pytest.raises(InputError, match="mean of a function"):
        NestedErrorEBLUP.from_formula(
            "score ~ rooms:employed", survey, area="area", pop_means=means
        )


def test_a_term_that_depends_on_all_rows_does_not_carry_to_another_table(case):
    with pytest.raises(InputError, match="depends on all the rows.*center"):
        case.fit("y ~ I(x - x.mean())").predict(case.areas)


@pytest.mark.parametrize(("cls", "keywords"), UNIT_CLASSES)
def test_a_census_reuses_the_fitted_coding(population, cls, keywords):
    survey, census = population
    results = fit(
        cls.from_formula(
            "score ~ kind + rooms", survey, area="area", fpc=False, **keywords, census=census
        )
    )
    small = census.assign(kind="small")
    x = np.c_[np.ones((14, 2)), small.groupby("area")["rooms"].mean()]
    close(results.predict(small, which="synthetic"), x @ results.params)
    with pytest.raises(InputError, match="level 'huge'"):
        results.predict(with_cell(census, "kind", "huge"))


def test_designs_that_identify_nothing_name_the_cause(case):
    twice = case.changed(lambda f: f.assign(twice=2 * f["x"] + 1))
    with pytest.raises(InputError, match="'twice' is collinear with 'Intercept', 'x'"):
        twice.model("y ~ x + twice")
    with pytest.raises(InputError, match="more areas than coefficients"):
        case.changed(lambda f: f[f["area"].isin([2, 3])]).model()
    with pytest.raises(InputError, match="y is constant"):
        case.model(data=case.data.assign(y=5.0, v=1.0))
    if case.means is not None:
        with pytest.raises(InputError, match="Every area has one unit"):
            case.model(data=case.data.drop_duplicates("area"))
        with pytest.raises(InputError, match="no variation within areas"):
            case.model(data=case.data.assign(y=np.sin(case.data["area"])))


def test_an_identifier_used_as_a_factor_is_refused_quickly(case):
    data = case.data.sample(5000, replace=True, random_state=0, ignore_index=True)
    data = data.assign(
        id=np.arange(5000), area=np.arange(5000) if case.means is None else data["area"]
    )
    with pytest.raises(InputError, match=r"C\(id\) needs 5,000 columns.*limit"):
        case.model("y ~ C(id)", data)


def test_text_factors_never_reach_patsy_row_by_row(case, monkeypatch):
    import patsy.build

    seen, original = [], patsy.build.CategoricalSniffer.sniff
    monkeypatch.setattr(
        patsy.build.CategoricalSniffer,
        "sniff",
        lambda self, box: seen.append(len(box.data)) or original(self, box),
    )
    case.changed(lambda f: f.assign(g=np.where(f["area"] % 2, "odd", "even"))).model(
        "y ~ g + C(g):x"
    )
    assert seen
    assert max(seen) == 1


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ g * x",
        "y ~ 0 + g:x + g",
        "y ~ C(g, Sum) + bs(x, df=4)",
        "y ~ C(k, Treatment(2)) + I(x > 4)",
        "y ~ g:C(k) + cr(x, df=3) - 1",
        "y ~ C(g, levels=['odd', 'even']):np.sqrt(x)",
    ],
)
def test_designs_are_patsys(formula):
    import patsy

    data = make("FayHerriot").data.dropna()
    data = data.assign(
        g=np.where(data["area"] % 2, "odd", "even"), k=data["area"] % 3, x=data["x"].abs()
    )
    formula = formula.replace("cr(x, df=3)", "cr(x, df=3, constraints='center')")
    results, theirs = (
        fit(FayHerriot.from_formula(formula, data, sampling_var="v")),
        patsy.dmatrices(formula, data)[1],
    )
    assert results.model.exog_names == theirs.design_info.column_names
    close(results.model.exog, theirs, atol=1e-12)
    close(results.predict(data[3:9]), results.predict()[3:9])


def test_formulas_see_the_callers_names(case):
    def double(values):
        return 2 * values

    power, outside = 1, case.data["x"]  # noqa: F841
    keywords = (
        case.keywords | {"area": "area", "pop_size": None}
        if case.means is not None
        else case.keywords
    )
    slope = case.fit().params["x"]
    for formula, factor in (("y ~ double(x)", 2), ("y ~ I(x**power)", 1), ("y ~ outside", 1)):
        close(
            fit(case.cls.from_formula(formula, case.data, **keywords)).params.iloc[1] * factor,
            slope,
            1e-5,
        )


def test_bins_cut_from_the_data_do_not_carry_to_another_table():
    case = make("FayHerriot")
    with pytest.raises(InputError, match="depends on all the rows"):
        case.fit("y ~ pd.qcut(x, 3)").predict(case.data)


def test_a_comparison_means_the_same_in_another_table(case):
    case = case.changed(lambda f: f.assign(k=f["area"] % 2, g=np.where(f["area"] % 3, "yes", "no")))
    results = case.fit("y ~ x + I(k == 1) + I(g == 'yes')")
    with pytest.warns(DataWarning, match="spelled differently"):
        close(results.predict(case.areas.assign(g=case.areas["g"].str.title())), results.predict())
    with pytest.raises(InputError, match="'k' holds text"):
        results.predict(case.areas.astype({"k": str}))
