"""Each remedy in a message about the input, followed: the message goes, and the fit is right."""

import io

import numpy as np
import pandas as pd
import pytest

import saestat as sae

from .every_model import area_table, build, messages, put, same, tables, through_stata

SURVEY, CENSUS = tables()
MEANS = CENSUS.groupby("area")[["x"]].mean().assign(N=60)
AREAS = area_table()
EDGES = pd.DataFrame({"from": range(1, 30), "to": range(2, 31)})
LINKS = pd.concat([EDGES, EDGES.set_axis(["to", "from"], axis=1)], ignore_index=True)
MATRIX = pd.crosstab(LINKS["from"], LINKS["to"])


def units(formula="y ~ x", survey=SURVEY, **keywords):
    population = {} if "pop_means" in keywords else {"census": CENSUS}
    return build(formula, survey, **population | keywords)


def spatial(neighbours, table=AREAS):
    return sae.SpatialFayHerriot.from_formula(
        "y ~ x", table, area="area", sampling_var="v", neighbours=neighbours
    )


def reread(table, written=",", **keywords):
    return pd.read_csv(io.StringIO(table.to_csv(index=False, sep=written)), **keywords)


def long_areas(table):
    return table.assign(area=table["area"] + 10**17)


def padded(table):
    return table.assign(fips=table["fips"].map("{:05d}".format))


SPACED = {
    "survey": SURVEY.rename(columns={"x": "my x"}),
    "census": CENSUS.rename(columns={"x": "my x"}),
}
LONG = {"survey": SURVEY.assign(k=10**17 + SURVEY["x"]), "formula": "y ~ C(k)"}
LONG_CENSUS = CENSUS.assign(k=10**17 + CENSUS["x"])
STATES = {"formula": "y ~ C(fips.str[:2])", "survey": padded(SURVEY)}
NEW_LEVEL = CENSUS.assign(school=CENSUS["school"].mask(CENSUS.index == 30, "doctorate"))
LABELS = {"x": dict(enumerate("abcdef", 1))}
SHIFTED = MEANS.reset_index().set_axis(np.arange(20)[::-1])
UNNAMED = SURVEY["area"].to_numpy()
ISLAND = LINKS[(LINKS != 30).all(axis=1)]
NEAREST = LINKS.drop(index=0)

# The words of the remedy, the input that gets them, and the input once they are followed.
REMEDIES = {
    "right sep=": (
        lambda: units(survey=reread(SURVEY, ";")),
        lambda: units(survey=reread(SURVEY, ";", sep=";")),
    ),
    'Q("my column")': (
        lambda: units("y ~ my x", **SPACED),
        lambda: units('y ~ Q("my x")', **SPACED),
    ),
    "I(x**2)": (lambda: units("y ~ I(x^2)"), lambda: units("y ~ I(x**2)")),
    "np.log": (lambda: units("y ~ log(x)"), lambda: units("y ~ np.log(x)")),
    "use area= and re_formula=": (
        lambda: units("y ~ x + (x|area)"),
        lambda: units(name="TwoLevelModel", re_formula="x"),
    ),
    "Use center(), standardize() or C()": (
        lambda: units("y ~ I(z - z.mean())"),
        lambda: units("y ~ center(z) + standardize(w) + C(x)"),
    ),
    "missing='drop'": (
        lambda: units(survey=put(SURVEY, "x", np.nan, 0), missing="raise"),
        lambda: units(survey=SURVEY.drop(index=0), missing="drop"),
    ),
    "make it NaN": (
        lambda: units(survey=put(SURVEY, "w", -999, 0), name="PseudoEBLUP"),
        lambda: units(survey=put(SURVEY, "w", np.nan, 0).dropna(), name="PseudoEBLUP"),
    ),
    "Merge it into a known level": (
        lambda: units("y ~ school", census=NEW_LEVEL),
        lambda: units("y ~ school", census=NEW_LEVEL.replace("doctorate", "degree")),
    ),
    "column 'np.log(x)'": (
        lambda: units("y ~ np.log(x)", pop_means=MEANS),
        lambda: units("y ~ np.log(x)", pop_means=MEANS.assign(**{"np.log(x)": 1.1})),
    ),
    "Name the index": (
        lambda: units(pop_means=MEANS.set_axis(list(MEANS.index))),
        lambda: units(pop_means=MEANS.set_axis(list(MEANS.index)).rename_axis("area")),
    ),
    "a Series with that column's name": (
        lambda: units(area=UNNAMED, pop_means=SHIFTED),
        lambda: units(area=pd.Series(UNNAMED, SURVEY.index, name="area"), pop_means=SHIFTED),
    ),
    "use set_index()": (
        lambda: units(area=UNNAMED, pop_means=SHIFTED),
        lambda: units(area=UNNAMED, pop_means=SHIFTED.set_index("area")),
    ),
    "whose index has a name": (
        lambda: units(pop_means=MEANS, pop_size=pd.Series([60] * 25)),
        lambda: units(pop_means=MEANS, pop_size=pd.Series([60] * 25).rename_axis("area")),
    ),
    "an array in the order of the rows": (
        lambda: units(area=SURVEY["area"].reset_index(drop=True)),
        lambda: units(area=UNNAMED, pop_means=MEANS),
    ),
    "read them as text": (
        lambda: units(survey=long_areas(SURVEY), census=long_areas(CENSUS).astype({"area": float})),
        lambda: units(
            survey=reread(long_areas(SURVEY), dtype={"area": str}),
            census=reread(long_areas(CENSUS), dtype={"area": str}),
        ),
    ),
    "dtype='Int64'": (
        lambda: units(**LONG, census=LONG_CENSUS.astype({"k": float})),
        lambda: units(**LONG, census=reread(LONG_CENSUS, dtype={"k": "Int64"})),
    ),
    "dtype={'fips': str}": (
        lambda: units(**STATES, census=reread(padded(CENSUS).replace("01001", "01003"))),
        lambda: units(
            **STATES, census=reread(padded(CENSUS).replace("01001", "01003"), dtype={"fips": str})
        ),
    ),
    "convert_categoricals=False": (
        lambda: units("y ~ I(x == 'a')", through_stata(SURVEY, LABELS)),
        lambda: units("y ~ I(x == 1)", through_stata(SURVEY, LABELS, convert_categoricals=False)),
    ),
    "neighbours=(matrix, labels)": (
        lambda: spatial(MATRIX.to_numpy(), AREAS[::-1]),
        lambda: spatial((MATRIX.to_numpy(), MATRIX.index), AREAS[::-1]),
    ),
    "List both directions": (lambda: spatial(EDGES), lambda: spatial(LINKS)),
    "pass a labelled matrix": (
        lambda: spatial(NEAREST),
        lambda: spatial(
            pd.crosstab(NEAREST["from"], NEAREST["to"]).reindex(MATRIX.index, fill_value=0)
        ),
    ),
    "List an island with no partner": (
        lambda: spatial(ISLAND),
        lambda: spatial(pd.concat([ISLAND, pd.DataFrame({"from": [30]})])),
    ),
    "a row and a column of zeros": (
        lambda: spatial(MATRIX.iloc[:29, :29]),
        lambda: spatial(
            MATRIX.iloc[:29, :29].reindex(MATRIX.index, columns=MATRIX.index, fill_value=0)
        ),
    ),
    "with the direct estimate missing": (
        lambda: spatial(LINKS, AREAS[:29]),
        lambda: spatial(LINKS, put(AREAS, "y", np.nan, 29)),
    ),
    "name the one to use 'weight'": (
        lambda: spatial(LINKS.assign(border=2.0, roads=1)),
        lambda: spatial(LINKS.assign(weight=2.0, roads=1)),
    ),
}


@pytest.mark.parametrize("words", REMEDIES)
def test_following_a_remedy_ends_the_message(words):
    faulty, mended = REMEDIES[words]
    assert words in " ".join(messages(faulty))
    assert messages(mended) == []


def test_an_array_of_means_is_in_sorted_order_whatever_the_order_of_categories():
    survey = SURVEY.assign(area=pd.Categorical(SURVEY["area"], range(19, -1, -1)))
    exog = survey[["x"]].assign(const=1.0)
    model = lambda means: sae.NestedErrorEBLUP(
        survey["y"], exog, area=survey["area"], pop_means=means
    )
    means = MEANS[["x"]].assign(const=1.0)
    same(model(means.to_numpy()).fit().predict(), model(means).fit().predict())
