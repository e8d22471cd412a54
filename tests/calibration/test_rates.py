"""The MSEs, intervals and checks of the models for rates, against simulated truth."""

import numpy as np
import pandas as pd
import pytest

from tests.unit.rates.worlds import fit_people, people, people_run, scores, table_run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("rate", [0.01, 0.05, 0.4])
def test_a_table_of_areas(rate):
    # Samples large enough at each rate to show the area effects.
    n = (round(1 / rate), round(6 / rate))
    table = scores(table_run({"rate": rate, "n": n}), 80)
    assert table["cover"].between(0.92, 0.98).all()
    assert table["mse"].between(0.8, 1.5).all()
    assert table["bias"].abs().max() < 0.05


def test_units_in_clusters_and_regions():
    world, fit = {"sd": (0.4, 0.4, 0.5), "m": 40}, {"cluster": "cluster", "region": "region"}
    table = scores(people_run(world, fit), 30).loc[["areas", "regions"]]
    assert table["cover"].between(0.92, 0.985).all()
    assert table["mse"].between(0.8, 1.45).all()


@pytest.mark.parametrize(
    "keywords",
    [{"cluster": "cluster", "weights": "w"}, {"poisson": True, "dispersion": "gamma"}],
)
def test_the_bootstrap_agrees_with_the_analytic_mse(keywords):
    poisson = "poisson" in keywords
    sample, census = people(np.random.default_rng(0), m=60, poisson=poisson)
    results = fit_people(sample, census.drop(columns="cluster"), **keywords)
    drawn = {"mse": "bootstrap", "n_boot": 100, "rng": 0}
    assert 0.8 < results.get_prediction(**drawn).mse.mean() / results.mse().mean() < 1.15
    sums = [results.aggregate("region", **kw).mse.mean() for kw in (drawn, {})]
    assert 0.75 < sums[0] / sums[1] < 1.2


def test_the_checks_keep_their_level():
    pvalues = []
    for seed in range(80):
        world = people(np.random.default_rng(seed), rate=1, clusters=(4, 3), poisson=True)
        results = fit_people(*world, poisson=True, cluster="cluster")
        pvalues.append(results.diagnostics().table["pvalue"])
    alarms = (pd.DataFrame(pvalues) < 0.05).mean()
    assert len(alarms) == 6 and alarms.max() < 0.125
