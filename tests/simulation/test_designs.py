"""The samples and the populations that a study draws."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from saestat.simulation import (
    PPS,
    SRS,
    FixedSample,
    NormalAreas,
    NormalUnits,
    Stratified,
    simulate,
)
from saestat.simulation._population import SimulationPopulation
from tests.helpers.support import close
from tests.simulation.support import (
    UNITS,
    run,
)


def draw(design, data, size=20_000):
    return design._bind(SimulationPopulation(data, "y", "area", None))(
        np.random.default_rng(0), size
    )


def samples(**keywords):
    seen = []

    def record(sample):
        seen.append(sample)
        return sample.groupby("area")["y"].mean()

    study = run({"mean": record}, keep=True, **keywords)
    return seen[1:], study  # the first is the trial run


@pytest.mark.parametrize(("size", "n"), [(5, 3), (9, 2), (12, 3)])
def test_every_subset_of_a_stratum_is_equally_likely(size, n):
    data = pd.DataFrame({"area": [1, 2] * size})
    rows, weights = draw(Stratified({1: n, 2: size}), data)
    assert (rows[:, n:] == np.arange(1, 2 * size, 2)).all()
    subsets, counts = np.unique(rows[:, :n] // 2, axis=0, return_counts=True)
    assert subsets.tolist() == [list(c) for c in itertools.combinations(range(size), n)]
    assert stats.chisquare(counts).pvalue > 0.001
    close(weights[0], [size / n] * n + [1] * size)


def test_pps_draws_in_proportion_to_size_within_strata():
    data = pd.DataFrame({"area": [2, 1, 2, 1, 2], "size": [1, 3, 2, 1, 7]})
    rows, weights = draw(PPS({1: 2, 2: 4}, "size"), data)
    n, p = np.array([4, 2, 4, 2, 4]), np.array([0.1, 0.75, 0.2, 0.25, 0.7])
    assert stats.chisquare(np.bincount(rows.ravel()), 20_000 * n * p, ddof=1).pvalue > 0.001
    close(weights, 1 / (n * p)[rows])


def test_samples_are_rows_of_the_population_with_their_weights():
    for sample in samples(design=SRS(40), weight_name="w")[0]:
        assert sample["unit"].is_unique and len(sample) == 40
        close(sample[["x", "y"]], UNITS.loc[sample["unit"], ["x", "y"]])
        assert sample.index.tolist() == sample["unit"].tolist()
        close(sample["w"], len(UNITS) / 40)
    by_column = UNITS.assign(n=np.where(UNITS["region"] == "n", 7, 0))
    for design in (Stratified("n", "region"), PPS("n", "x", "region")):
        sample = samples(data=by_column, design=design)[0][0]
        assert sample["region"].tolist() == ["n"] * 7


@pytest.mark.parametrize("fpc", [True, False])
def test_normal_units_have_the_moments_of_their_model(fpc):
    cov = pd.DataFrame([[2, -0.3], [-0.3, 0.2]], ["Intercept", "x"], ["Intercept", "x"])
    model = NormalUnits("x", 9.0, cov_re=cov, fpc=fpc)
    study = run(design=FixedSample("chosen"), model=model, n_rep=3000, keep=True)
    whole, own = (frame.groupby("area")["x"] for frame in (UNITS, UNITS[UNITS["chosen"]]))
    gap, finite = own.mean() - whole.mean(), fpc * 9 / whole.size()
    found = study.summary_frame(by_area=True).query("measure == 'mse'").set_index("area")
    mse = 1.2 * gap**2 + 9 / own.size() - finite
    assert (abs(found["value"] - mse) < 4 * found["mc_se"]).all()
    truth = study.replicates().groupby("area")["truth"]
    close(truth.var(), 2 - 0.6 * whole.mean() + 0.2 * whole.mean() ** 2 + finite, rtol=0.1)
    close(truth.mean(), whole.mean(), atol=0.25)


def test_a_unit_drawn_twice_keeps_its_response_and_a_census_has_no_error():
    model = NormalUnits(10, 1.0, cov_re={"Intercept": 1, "x": 0.1})
    sample = samples(design=PPS(20, "x"), model=model)[0][0]
    assert not sample["unit"].is_unique and sample.groupby("unit")["y"].nunique().max() == 1
    close(run(design=None, model=model).table("mse"), 0, atol=1e-20)


def test_normal_areas_have_the_moments_of_their_model():
    areas = pd.DataFrame({"mu": [5, 1, 3], "d": [0.5, 4, np.nan]}, ["c", "a", "b"])
    model, direct = NormalAreas("mu", 2.0, "d"), {"direct": lambda table: table["y"]}
    kept = simulate(areas, direct, y="y", model=model, n_rep=150, rng=0, keep=True).replicates()
    by_area = kept.assign(error=kept["estimate"] - kept["truth"]).groupby("area")
    close(by_area["truth"].mean(), [1, 3, 5], atol=0.4)
    close(by_area[["truth", "error"]].var(), [[2, 4], [2, np.nan], [2, 0.5]], rtol=0.4)


def test_a_function_can_draw_the_population_and_define_the_truth():
    def model(frame, rng):
        return frame["x"] + rng.integers(100)

    def median(frame):
        return frame.groupby("area")["y"].median()

    seen, study = samples(model=model, truth=median)
    shifts = np.array([(sample["y"] - sample["x"]).mean() for sample in seen])
    truth = study.replicates().pivot(index="replicate", columns="area", values="truth")
    assert np.ptp(shifts) > 0
    close(truth, UNITS.groupby("area")["x"].median().to_numpy() + shifts[:, None])
    given = median(UNITS)
    for keywords in ({"truth": given[::-1]}, {"model": lambda frame, rng: (frame["x"], given)}):
        close(run(keep=True, **keywords).replicates()["truth"], np.tile(given, 4))
