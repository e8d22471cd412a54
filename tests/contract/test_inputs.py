"""Every model takes input as users have it."""

import pytest

from saestat import DataWarning, InputError
from tests.helpers.support import close


def test_row_order_and_column_types_do_not_matter(case):
    mixed = case.changed(lambda f: f.sample(frac=1, random_state=0).convert_dtypes())
    close(mixed.fit().predict().sort_index(), case.fit().predict(), 1e-6)


def test_labels_spelled_differently_match_with_a_warning(case):
    data = case.data.assign(area=case.data["area"].map("{:03d}".format))
    data = data.sample(frac=1, random_state=0).convert_dtypes()
    with pytest.warns(DataWarning, match="spelled differently"):
        estimates = case.fit(data=data).predict(None if case.population else case.areas)
    close(estimates, case.fit().predict(), 1e-6)


def test_an_incomplete_unit_is_dropped_with_a_warning(unit_case):
    data = unit_case.data
    with pytest.warns(DataWarning, match="Dropped 1"):
        results = unit_case.fit(data=data.assign(x=data["x"].mask(data.index == 3)))
    assert results.nobs == len(data) - 1


def test_numbers_held_as_text_name_the_remedy(case):
    text = case.data["x"].astype(str).mask(case.data.index == 3, "..")
    with pytest.raises(InputError, match="na_values"):
        case.fit(data=case.data.assign(x=text))


def test_a_gap_in_the_population_names_its_area(case):
    table = case.areas.assign(x=case.areas["x"].mask(case.areas.index == 3))
    with pytest.raises(InputError, match=rf"'x' is missing.*area \(?{table['area'][3]}"):
        case.fit(means=table) if case.population else case.fit(data=table)


def test_the_unit_of_the_response_does_not_matter(case):
    data = case.data.assign(y=1e-8 * case.data["y"], v=1e-16 * case.data.get("v", 1))
    if not case.has("linear"):
        with pytest.raises(InputError, match="0 or 1|must count"):
            case.fit(data=data)
        return
    close(case.fit(data=data).predict(), 1e-8 * case.fit().predict(), 1e-6)


def test_an_unknown_keyword_is_refused(case):
    with pytest.raises(TypeError, match="'groups'. Did you mean 'area'"):
        case.model(groups="area")
    with pytest.raises(TypeError, match="'seed'"):
        case.fit().mse(seed=1)
