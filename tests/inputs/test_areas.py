"""Areas' labels, and how the sample is joined to the population."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

from saestat import (
    DataWarning,
    FayHerriot,
    InputError,
)
from tests.helpers.cases import make
from tests.helpers.support import close, ignoring
from tests.inputs.support import same, with_cell


def relabel(frame, label):
    return frame.assign(area=[label(k) for k in frame["area"]])


def test_order_index_and_unused_categories_do_not_matter(case):
    def scramble(frame):
        frame = frame.sample(frac=1, random_state=1)
        frame["area"] = pd.Categorical(frame["area"], categories=[99, *range(30, 0, -1)])
        return frame.set_axis(["row"] * len(frame))

    scrambled = case.changed(scramble)
    table = scrambled.table()
    assert table.index.tolist() == scrambled.areas["area"].tolist()
    assert table.index.name == "area"
    same(table.sort_index(), case.table())


SPELLINGS = {
    "float": (lambda k: 1000 + k, lambda k: 1000.0 + k),
    "text": (lambda k: 1000 + k, lambda k: str(1000 + k)),
    "zeros": (lambda k: f"{1000 + k:05d}", lambda k: 1000 + k),
    "text of a float": (lambda k: f"{1000 + k}.0", lambda k: f"0{1000 + k}"),
    "space": (lambda k: f" Worth {k}", lambda k: f"Worth {k}"),
    "case": (lambda k: f"WORTH {k}", lambda k: f"Worth {k}"),
    "accent": (lambda k: unicodedata.normalize("NFD", f"Güssing {k}"), lambda k: f"Güssing {k}"),
}


@pytest.mark.parametrize("kind", SPELLINGS)
def test_labels_spelled_differently_match_with_a_warning(case, kind):
    ours, theirs = SPELLINGS[kind]
    data, areas = relabel(case.data, ours), relabel(case.areas, theirs)
    with pytest.warns(DataWarning, match="spelled differently.*such as"):
        estimate = case.fit(data=data, means=areas).predict(areas if case.means is None else None)
    close(estimate, case.table()["estimate"], 1e-5)
    assert estimate.index.tolist() == areas["area"].tolist()


def test_an_ambiguous_match_shows_both_spellings(case):
    areas = relabel(case.areas, lambda k: {1: "01", 2: "001"}.get(k, str(k)))
    with ignoring(DataWarning), pytest.raises(InputError, match="1 in the sample and '01', '001'"):
        case.fit(means=areas).predict(areas)


def test_near_duplicates_in_one_column_warn(case):
    names = {1: "Worth", 2: "worth "}
    with pytest.warns(DataWarning, match="'Worth', 'worth '"):
        case.changed(lambda frame: relabel(frame, lambda k: names.get(k, f"a{k}"))).model()


def test_several_area_columns_give_a_multiindex(case):
    split = case.changed(
        lambda f: f.assign(state=np.where(f["area"] > 5, "B", "A"), county=f["area"] % 20)
    )
    split = split.changed(lambda f: f.assign(state=np.where(f["area"] > 19, "C", f["state"])))
    results = split.fit(area=["state", "county"])
    assert results.predict().index.names == ["state", "county"]
    close(results.mse(), case.table()["mse"], 1e-5)
    close(results.predict(split.areas.set_index(["state", "county"])), results.predict())
    assert results.aggregate("state", np.ones(len(split.areas))).mse.index[0] == "A"


def test_a_sampled_area_missing_from_the_population(unit_case):
    with pytest.warns(DataWarning, match="lacks the sampled area 2"):
        table = unit_case.table(means=unit_case.means.drop(index=1))
    same(table, unit_case.table().drop(index=2))
    with pytest.raises(InputError, match="no area in common"):
        unit_case.model(means=relabel(unit_case.means, lambda k: k + 100))


def test_an_unsampled_area_is_synthetic(case):
    results = case.fit()
    table = results.get_prediction().summary_frame()
    assert table["sampled"].tolist() == [True] * (len(table) - 2) + [False] * 2
    close(table["estimate"][-2:], results.predict(which="synthetic")[-2:])
    close(table["mse"][-2:], results.mse(which="synthetic")[-2:])
    assert table["mse"][-2:].min() > table["mse"][:-2].median()


def test_a_repeated_area_is_listed(case):
    areas = pd.concat([case.areas, case.areas.iloc[[2, 4]]])
    with pytest.raises(InputError, match="areas 3, 5 repeated"):
        case.model(data=areas) if case.means is None else case.model(means=areas)


def test_an_area_of_one_unit_works_everywhere(unit_case):
    results = unit_case.fit()
    assert results.get_prediction().summary_frame()["n"][1] == 1
    for which in ("eblup", "synthetic", "greg", "new_greg"):
        assert results.mse(which=which)[1] > 0
        assert results.mse(which=which, method="bootstrap", n_boot=4, rng=0)[1] > 0
    assert results.mse(method="double_bootstrap", distribution="moments", n_boot=4, rng=0)[1] > 0
    assert np.isnan(results.mse(which="direct")[1])


def test_a_sample_larger_than_its_population(unit_case):
    with pytest.raises(InputError, match="area 2 has 9 sampled units of 8"):
        unit_case.model(means=with_cell(unit_case.means, "N", 8, row=1), pop_size="N")


def test_row_numbers_of_pop_means_are_not_taken_for_areas(unit_case):
    with pytest.raises(InputError, match="no column 'area'.*'Area'"):
        unit_case.model(means=unit_case.means.rename(columns={"area": "Area"}))
    with pytest.raises(InputError, match="no column 'area'"):
        unit_case.model(means=unit_case.means.drop(columns="area"))
    with pytest.warns(DataWarning, match="unnamed index"):
        table = unit_case.table(means=unit_case.means.set_index("area").rename_axis(None))
    same(table, unit_case.table())


def test_a_level_of_unsampled_areas_only_is_named():
    data = make("FayHerriot").data
    with pytest.raises(InputError, match=r"region\[T.d\].*always zero in the sampled"):
        FayHerriot.from_formula("y ~ region", with_cell(data, "region", "d", 24), sampling_var="v")


def test_row_numbers_of_a_series_are_not_taken_for_areas(case):
    column = "size" if case.means is None else "N"
    shuffled = case.changed(lambda f: f.sample(frac=1, random_state=0))
    results = shuffled.fit()
    by_name = results.aggregate("region", column).summary_frame()
    pd.testing.assert_frame_equal(
        results.aggregate(case.areas["region"], case.areas[column]).summary_frame(), by_name
    )
    with pytest.raises(InputError, match="each row, not each area"):
        results.aggregate("region", pd.Series(np.ones(500)))
    from_zero = case.changed(
        lambda f: f.assign(area=f["area"] - 1).sample(frac=1, random_state=0, ignore_index=True)
    )
    with pytest.raises(InputError, match="areas or row numbers"):
        from_zero.fit().aggregate("region", from_zero.areas[column])


def test_unnamed_areas_find_their_column_or_refuse(unit_case):
    area, means = unit_case.data["area"].to_numpy(), unit_case.means
    same(unit_case.table(area=area, means=means.set_axis(100 + means.index)), unit_case.table())
    with pytest.raises(InputError, match="index or in its column 'area'"):
        unit_case.model(area=area)


def test_codes_too_long_for_floats_are_not_joined(unit_case):
    long = unit_case.changed(lambda f: f.assign(area=f["area"] + 10**17))
    with pytest.raises(InputError, match="lose digits"):
        long.model(means=long.means.astype({"area": float}).drop_duplicates("area"))
