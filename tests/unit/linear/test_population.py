"""Population data and options of the linear unit-level models."""

import numpy as np
import pytest

from saestat import (
    DataWarning,
    InputError,
    NestedErrorEBLUP,
    PseudoEBLUP,
    TwoLevelModel,
    datasets,
)
from tests.helpers.support import close, fit, random_units
from tests.unit.linear.support import FORMULA


def test_a_census_gives_its_means_and_sizes():
    survey, census = datasets.make_survey(12, area_size=60, sample_size=10, n_unsampled=2)
    means = census.assign(N=1).groupby("area").agg({"rooms": "mean", "urban": "mean", "N": "sum"})
    for cls in (NestedErrorEBLUP, TwoLevelModel):
        build = lambda **k: fit(cls.from_formula("score ~ rooms * urban", survey, area="area", **k))  # noqa: B023
        results = build(census=census.sample(frac=1, random_state=0))
        close(results.mse(), build(pop_means=means, pop_size="N").mse())
        close(results.predict(), build(pop_means=means, pop_size=means["N"][::-1]).predict())
        close(results.predict(census[census["area"] > 5]), results.predict()[5:])
        close(results.predict(means[5:]), results.predict()[5:])
        close(results.predict(total=True), results.predict() * means["N"])
        close(results.mse(total=True), results.mse() * means["N"] ** 2)
        ends = results.conf_int(which="areas").mul(means["N"], axis=0)
        close(results.get_prediction(total=True).conf_int(), ends)
        close(
            results.aggregate("region", total=True).predicted_mean.sum(),
            results.predict(total=True).sum(),
        )


def test_given_sizes_also_apply_to_a_later_census():
    survey, census = datasets.make_survey(12, area_size=60, sample_size=10)
    sizes = 5 * census.groupby("area").size()
    results = fit(
        NestedErrorEBLUP.from_formula(
            "score ~ rooms", survey, area="area", census=census, pop_size=sizes
        )
    )
    close(results.predict(census, total=True), sizes * results.predict())


def test_a_fully_sampled_area_is_its_sample_mean():
    units, means = random_units(1)
    means.loc[1, "N"] = 9
    results = NestedErrorEBLUP.from_formula(
        FORMULA, units, area="area", pop_means=means, pop_size="N"
    ).fit()
    close(results.predict()[2], units.loc[units["area"] == 2, "y"].mean())
    assert results.mse()[2] == 0
    assert results.mse(method="bootstrap", n_boot=10, rng=0)[2] < 1e-25
    assert np.ptp(results.conf_int(which="areas", method="bootstrap", n_boot=40, rng=0).loc[2]) == 0


def test_error_factors_missing_from_the_population_warn():
    units, means = random_units(1)
    with pytest.warns(DataWarning, match="no column 'k2'"):
        NestedErrorEBLUP.from_formula(
            FORMULA,
            units,
            area="area",
            pop_means=means.drop(columns="k2"),
            pop_size="N",
            error_var="k2",
        )


def test_without_population_data_a_model_fits_and_predict_asks(unit_case):
    results = unit_case.fit(pop_means=None)
    assert "need population data" in results.summary().as_text()
    with pytest.raises(InputError, match="pop_means=.*census="):
        results.predict()
    close(results.mse(unit_case.means), unit_case.fit().mse())


def test_options_that_cannot_apply(unit_case):
    with pytest.raises(InputError, match="not both"):
        unit_case.model(census=unit_case.data, pop_means=unit_case.means)
    with pytest.raises(InputError, match="distribution cannot apply"):
        unit_case.fit().mse(distribution="moments")
    with pytest.raises(InputError, match="does not apply"):
        unit_case.fit().mse(which="greg", method="jackknife")
    if unit_case.cls is PseudoEBLUP:
        with pytest.raises(InputError, match="fpc cannot apply"):
            unit_case.model(fpc=True)
    if unit_case.cls is NestedErrorEBLUP:
        with pytest.raises(TypeError, match="PseudoEBLUP"):
            unit_case.model(weights="w")
        with pytest.raises(InputError, match="'reml', 'ml'"):
            unit_case.model().fit("henderson", level="area")
