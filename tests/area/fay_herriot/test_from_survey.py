"""Fay-Herriot straight from a survey."""

import numpy as np
import pandas as pd
import pytest

from saestat import (
    DataWarning,
    FayHerriot,
    InputError,
    datasets,
    direct_estimates,
    smooth_variances,
)
from tests.helpers.support import close, fit


@pytest.fixture(scope="module")
def population():
    survey, census = datasets.make_survey(20, area_size=200)
    areas = census.groupby("area")[["urban", "score"]].mean()
    return survey, census, areas.assign(N=census.groupby("area").size())


@pytest.mark.parametrize(
    ("method", "smooth"), [("srs", None), ("ht", None), ("hajek", None), ("hajek", "gvf")]
)
def test_from_survey_is_the_chain_of_steps(population, method, smooth):
    survey, _, areas = population
    keywords = {"area": "area", "method": method, "weights": None if method == "srs" else "weight"}
    direct = direct_estimates(
        survey, "score", pop_size=areas["N"] if method == "ht" else None, **keywords
    )
    table = areas.join(smooth_variances(direct) if smooth else direct)
    by_hand = fit(
        FayHerriot.from_formula(
            "estimate ~ urban", table, sampling_var="var", sample_size="n", estimated_var=not smooth
        )
    )
    size = "N" if method == "ht" else None
    results = fit(
        FayHerriot.from_survey(
            "score ~ urban", survey, covariates=areas, pop_size=size, smooth=smooth, **keywords
        )
    )
    pd.testing.assert_frame_equal(
        *(r.get_prediction(interval="normal").summary_frame() for r in (results, by_hand))
    )
    assert ("g4" in results.mse_components()) == (smooth is None)
    close(results.predict(areas[::-1])[::-1], results.predict())
    assert results.model.endog_names == "score"
    if size:
        close(results.predict(total=True), results.predict() * areas["N"])


def test_weights_that_do_not_expand_to_the_population_warn(population):
    survey, _, areas = population
    with pytest.warns(DataWarning, match="expand to the population"):
        direct_estimates(
            survey,
            "score",
            area="area",
            weights=np.ones(len(survey)),
            method="ht",
            pop_size=areas["N"],
        )


def test_from_survey_for_rates_and_without_covariates(population):
    survey, _, areas = population
    line = 9000  # noqa: F841
    model = FayHerriot.from_survey(
        "I(~(income > line)) ~ urban",
        survey,
        area="area",
        covariates=areas,
        weights="weight",
        transformation="arcsine",
    )
    assert fit(model).predict().between(0, 1).all()
    assert len(fit(FayHerriot.from_survey("score ~ 1", survey, area="area")).predict()) == 16
    with pytest.raises(InputError, match="covariates="):
        FayHerriot.from_survey("score ~ urban", survey, area="area")
    with pytest.warns(DataWarning, match="left out"):
        FayHerriot.from_survey("score ~ urban", survey, area="area", covariates=areas[5:])
