"""Weights shared between areas."""

import pickle

import numpy as np
import pytest

from saestat import (
    InputError,
    datasets,
    share_weights,
)
from tests.helpers.support import close


@pytest.fixture(scope="module")
def population():
    survey, census = datasets.make_survey(20, area_size=200)
    areas = census.groupby("area")[["urban", "score"]].mean()
    return survey, census, areas.assign(N=census.groupby("area").size())


@pytest.fixture(scope="module")
def totals(population):
    return population[1].assign(N=1).groupby("area")[["N", "rooms", "employed"]].sum()


def test_shared_weights_meet_both_sets_of_equations(population, totals):
    survey = population[0]
    shared = share_weights(survey, totals, weights="weight", pop_size="N", calibrate=True)
    w, x = shared.weights, survey.assign(N=1)[list(totals)]
    close(w.T @ x, totals, 1e-8)
    assert (w > 0).all(axis=None)
    # With weights that add up already, they are shared as they are, in exponential form.
    again = share_weights(
        survey.assign(N=1), totals.reset_index(), area="area", weights=w.sum(axis=1)
    )
    close(again.weights.sum(axis=1), w.sum(axis=1), 1e-12)
    logs = np.log(again.weights.div(again.weights[1], axis=0))
    close(x @ np.linalg.lstsq(x, logs, rcond=None)[0], logs, atol=1e-8)
    close(shared.totals(["income", "score"]), w.T @ survey[["income", "score"]])
    close(pickle.loads(pickle.dumps(shared)).means("rooms"), totals["rooms"] / totals["N"], 1e-8)


def test_shared_means_need_the_sizes(population, totals):
    shared = share_weights(population[0], totals[["rooms"]], weights="weight", calibrate=True)
    with pytest.raises(InputError, match="pop_size"):
        shared.means("score")


def test_a_zero_total_is_met(population, totals):
    totals = totals.copy()
    totals.loc[3, "employed"] = 0
    shared = share_weights(
        population[0], totals, weights="weight", pop_size="N", variables="employed", calibrate=True
    )
    close(shared.totals("employed"), totals["employed"], 1e-7, 1e-4)


def test_totals_that_cannot_be_met_are_named(population, totals):
    with pytest.raises(InputError, match="'rooms'.*calibrate=True"):
        share_weights(population[0], totals, weights="weight", pop_size="N")
    totals = totals.copy()
    totals.loc[3, "employed"] = 1.5 * totals["N"][3] // 1
    with pytest.raises(InputError, match="'employed' in area 3"):
        share_weights(population[0], totals, weights="weight", pop_size="N", calibrate=True)
