"""A term means the same in the survey and in the census, or it is an error."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import saestat as sae

from .every_model import SCHOOLING, UNIT_MODELS, build, messages, predict, same, tables

SURVEY, CENSUS = tables()


def above_median(z):
    return z >= z.median()


def hidden_median(z):
    values = np.asarray(z)
    return values >= np.sort(values)[len(values) // 2]


def applied_median(z):
    return z.apply(lambda value: value > z.median())


def winsorised(z):
    return z.clip(upper=z.mean() + 30 * z.std())


def swallowing(z):
    try:
        return z - np.asarray(z).mean()
    except AttributeError:
        return z


def bend(z):
    return np.where(z > 4, np.sqrt(z), z / 2)


def checked_log(z):
    assert z.min() > 0
    return np.log(z)


def looped(z):
    return np.array([min(value, 5) for value in z])


NAMES = {
    **globals(),
    "math": math,
    "special": special,
    "stats": stats,
    "years": dict(zip(SCHOOLING, (0, 6, 12, 16), strict=True)),
}
POOLED = [
    "I(z >= z.median())",
    "I(x >= np.median(x))",
    "I(z / z.max())",
    "z.rank(pct=True)",
    "stats.rankdata(z)",
    "stats.zscore(z)",
    "pd.qcut(z, 2, labels=False)",
    "pd.cut(z, 3, labels=False)",
    "z.shift(1, fill_value=0)",
    "z.groupby(x).transform('mean')",
    "applied_median(z)",
    "school.map(school.value_counts())",
    "pd.factorize(school)[0]",
    "fips.astype('category').cat.codes",
    "pd.get_dummies(x, drop_first=True)",
    "center(z.rank())",
    "above_median(z)",
    "hidden_median(z)",
    "winsorised(z)",
    "swallowing(z)",
]
BY_ROW = [
    "bend(z)",
    "checked_log(z)",
    "looped(z)",
    "special.expit(z)",
    "stats.norm.cdf(z, 4)",
    "z.apply(math.sqrt)",
    "np.maximum(z, x)",
    "np.column_stack([z, x]).max(axis=1)",
    "np.select([z < 3, z < 5], [1, 2], 4)",
    "pd.cut(z, [0, 3, 5, 99], labels=False)",
    "school.map(years).astype(float)",
    "school.str.len()",
    "school.isin(['none', 'degree'])",
    "z.between(3, 5)",
]


def area_level(term):
    table = SURVEY.assign(v=1.0)
    return sae.FayHerriot.from_formula(f"y ~ {term}", table, sampling_var="v", eval_env=NAMES).fit()


def released(results):
    """Return results whose terms lack the types of their columns, as in the first saved files."""
    for factor in results.model._data.sample.design.factors:
        vars(factor).update(types=None, rowwise=True)
    return pickle.loads(pickle.dumps(results))


@pytest.mark.parametrize("term", POOLED)
def test_a_term_that_pools_rows_fits_but_does_not_carry(term):
    results = area_level(term)
    for table in (CENSUS, CENSUS[:1]):
        with pytest.raises(sae.InputError, match="depends on all the rows"):
            results.predict(table)
    with pytest.raises(sae.InputError, match="depends on all the rows"):
        build(f"y ~ {term}", SURVEY, census=CENSUS, eval_env=NAMES)


@pytest.mark.parametrize("name", UNIT_MODELS)
def test_every_model_refuses_a_split_at_the_median_and_takes_the_remedy(name):
    with pytest.raises(sae.InputError, match="sample's constants"):
        build("y ~ x + I(z >= z.median())", SURVEY, name, census=CENSUS)
    model = build(f"y ~ x + I(z >= {SURVEY['z'].median()})", SURVEY, name, census=CENSUS)
    assert model.exog[:, 1].mean() == 0.5


@pytest.mark.parametrize("term", BY_ROW)
def test_a_term_by_row_gives_what_its_column_would(term):
    survey, census = (t.assign(t=eval(term, NAMES | dict(t.items())) * 1.0) for t in tables())
    expected = predict("y ~ t", survey, census)
    results = build(f"y ~ {term}", SURVEY, census=CENSUS, eval_env=NAMES).fit()
    same(results.predict(), expected)
    results.remove_data()
    same(pickle.loads(pickle.dumps(results)).predict(CENSUS), expected)
    same(released(results).predict(CENSUS), expected)


@pytest.mark.parametrize("term", ["I(z >= z.median())", "hidden_median(z)", "school.cat.codes"])
def test_a_fit_saved_without_types_refuses_too(term):
    results = released(area_level(term))
    with pytest.raises(sae.InputError, match="depends on all the rows"):
        results.predict(CENSUS)


def ordered(table, order=SCHOOLING):
    return table.assign(school=pd.Categorical(table["school"], order, ordered=True))


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("I(school >= 'secondary')", "school.isin(['secondary', 'degree'])"),
        ("school.cat.codes", "I(school.map(years).astype(float) // 5)"),
        ("pd.get_dummies(school, drop_first=True)", "C(school)"),
    ],
)
@pytest.mark.parametrize("retype", [lambda t: t, lambda t: ordered(t, SCHOOLING[::-1])])
def test_the_census_takes_the_samples_categories(term, plain, retype):
    for census in (CENSUS, CENSUS[CENSUS["school"] != "none"]):
        same(
            predict(f"y ~ x + {term}", ordered(SURVEY), retype(census)),
            predict(f"y ~ x + {plain}", SURVEY, census, eval_env=NAMES),
        )


def test_text_in_the_sample_is_not_ordered_by_the_censuss_categories():
    formula = "y ~ I(school >= 'primary')"
    same(predict(formula, SURVEY, ordered(CENSUS)), predict(formula, SURVEY, CENSUS))


@pytest.mark.parametrize("term", ["I(school >= 'secondary')", "school.cat.codes"])
def test_a_new_category_has_no_place_in_the_order(term):
    census = CENSUS.assign(school=CENSUS["school"].mask(CENSUS.index == 30, "doctorate"))
    with pytest.raises(
        sae.InputError, match="order of the categories.*'doctorate'.*same categories"
    ):
        build(f"y ~ {term}", ordered(SURVEY), census=census)
    survey = ordered(SURVEY, [*SCHOOLING, "doctorate"])
    same(predict(f"y ~ {term}", survey, census)[1:], predict(f"y ~ {term}", survey, CENSUS)[1:])
    assert not messages(lambda: build("y ~ I(school == 'none')", ordered(SURVEY), census=census))


def test_a_fit_saved_without_the_order_says_so():
    results = build("y ~ I(school >= 'secondary')", ordered(SURVEY), census=CENSUS).fit()
    expected, results = results.predict(), released(results)
    same(results.predict(ordered(CENSUS)), expected)
    with pytest.warns(sae.DataWarning, match="order of 'school'"):
        results.predict(CENSUS)


def test_flags_and_dates_take_the_samples_type():
    def table(t, flag, unit, zone):
        day = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(t["x"] * 5, "h")
        return t.assign(f=(t["z"] > 4).astype(flag), day=day.dt.as_unit(unit).dt.tz_convert(zone))

    formula, survey = (
        "y ~ I(~f) + day.dt.hour + I(day.astype('int64') % 7)",
        table(SURVEY, bool, "s", "UTC"),
    )
    same(
        predict(formula, survey, table(CENSUS, int, "ns", "Asia/Tokyo")),
        predict(formula, survey, table(CENSUS, bool, "s", "UTC")),
    )
    with pytest.raises(sae.InputError, match="'day' holds dates.*same way"):
        build("y ~ I(day > '2020-01-01 12:00')", survey, census=CENSUS.assign(day="02/01/2020"))


def test_other_words_or_codes_in_the_census_do_not_pass_for_no():
    formula = "y ~ I(school == 'none')"
    with pytest.raises(sae.InputError, match="'school' holds text in the sample"):
        build(formula, SURVEY, census=CENSUS.assign(school=CENSUS["x"]))
    with pytest.warns(sae.DataWarning, match="spell them alike"):
        build(formula, SURVEY, census=CENSUS.assign(school=CENSUS["school"].str[0]))
    names = {"unschooled": lambda school: school == "none"}
    shouted = CENSUS.assign(school=CENSUS["school"].str.upper())
    with pytest.warns(sae.DataWarning, match="spelled differently"):
        estimates = predict("y ~ unschooled(school)", SURVEY, shouted, eval_env=names)
    same(estimates, predict(formula, SURVEY, CENSUS))


def test_a_term_keeps_no_unit_record():
    survey, wage = SURVEY.assign(id=[f"person{k}" for k in SURVEY.index]), SURVEY["z"].to_numpy()
    formula = "y ~ id.str[-1].isin(['1', '2']) + np.where(x == 1, wage, 0)"
    results = build(formula, survey, eval_env={"wage": wage}).fit()
    results.remove_data()
    content = pickle.dumps(results)
    assert b"person" not in content
    assert not any(
        value.tobytes() in content or value.byteswap().tobytes() in content for value in wage
    )
