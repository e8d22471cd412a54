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


def test_the_health_survey_expands_to_its_population():
    survey, cells, counties = datasets.make_health_survey()
    assert survey.equals(datasets.make_health_survey()[0])
    assert not survey.equals(datasets.make_health_survey(rng=1)[0])
    close(cells.groupby("county")["adults"].sum(), counties["adults"])
    assert len(survey.merge(cells)) == len(survey)
    sampled = counties.loc[survey["county"].unique()]
    close(survey["weight"].sum(), sampled["adults"].sum(), 0.05)
    close(survey["weight"] @ survey["diabetes"], sampled["adults"] @ sampled["prevalence"], 0.1)
