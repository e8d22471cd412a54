"""The data that ship with the package."""

import pandas as pd
import pytest

from saestat import (
    datasets,
)
from tests.helpers.support import close


@pytest.fixture(scope="module")
def population():
    survey, census = datasets.make_survey(20, area_size=200)
    areas = census.groupby("area")[["urban", "score"]].mean()
    return survey, census, areas.assign(N=census.groupby("area").size())


def test_the_synthetic_survey_is_seeded_and_consistent(population):
    survey, census, areas = population
    pd.testing.assert_frame_equal(datasets.make_survey(20, area_size=200)[1], census)
    assert not datasets.make_survey(20, area_size=200, rng=1)[1].equals(census)
    weights = survey.groupby("area")["weight"].sum()
    close(weights, areas["N"][weights.index])
    assert (len(areas), len(weights)) == (20, 16)
    assert len(survey.merge(census)) == len(survey)
    assert census["income"].skew() > 1
