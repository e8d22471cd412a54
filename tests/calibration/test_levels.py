"""The models with clusters and regions against their true errors."""

import numpy as np
import pandas as pd
import pytest

from saestat import EBP, FayHerriot, NestedErrorEBLUP, PseudoEBLUP
from tests.helpers.support import ignoring
from tests.levels.support import population, two_stage

pytestmark = pytest.mark.slow


def scores(tables):
    """The coverage, and the mean MSE over the true one."""
    t = pd.concat(tables)
    squares = (t["estimate"] - t["truth"]) ** 2
    return t["truth"].between(t["ci_lower"], t["ci_upper"]).mean(), (
        t["se"] ** 2
    ).mean() / squares.mean()


def surveys(runs, sd, unsampled=0):
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        census = population(rng, areas=40, clusters=12, sd=sd, regions=10)
        yield two_stage(census, rng, 3, 5, unsampled), census


def table(results, truth, **keywords):
    return results.get_prediction(**keywords).summary_frame().assign(truth=truth)


# A variance kept positive overstates one that is nearly zero, and so does the MSE.
@pytest.mark.parametrize(("sd_area", "most"), [(0.1, 1.7), (0.5, 1.25)])
def test_intervals_hold_with_the_clusters_and_fail_without(sd_area, most):
    tables = {}
    for sample, census in surveys(30, (0.8, sd_area, 0)):
        truth = census.groupby("area")["y"].mean()
        for name, kind, keywords in [
            ("linked", NestedErrorEBLUP, {}),
            ("unlinked", NestedErrorEBLUP, {"census": census.drop(columns="psu")}),
            ("weighted", PseudoEBLUP, {"weights": "w"}),
            ("ignored", NestedErrorEBLUP, {"cluster": None}),
        ]:
            keywords = {"area": "area", "cluster": "psu", "census": census} | keywords
            results = kind.from_formula("y ~ x", sample, **keywords).fit()
            tables.setdefault(name, []).append(table(results, truth))
    assert scores(tables.pop("ignored"))[0] < 0.85
    for name, parts in tables.items():
        coverage, ratio = scores(parts)
        assert 0.92 < coverage < 0.985 and 0.85 < ratio < most, name


def test_three_levels_with_unsampled_areas():
    tables = {}
    for sample, census in surveys(40, (0.6, 0.4, 0.5), unsampled=6):
        keywords = {"area": "area", "cluster": "psu", "region": "region", "census": census}
        results = NestedErrorEBLUP.from_formula("y ~ x", sample, **keywords).fit()
        for level, by in {"cluster": ["area", "psu"], "area": "area", "region": "region"}.items():
            rows = table(results, census.groupby(by)["y"].mean(), level=level)
            tables.setdefault(level, []).append(rows)
    areas = pd.concat(tables["area"])
    for parts in [*tables.values(), [areas[~areas["sampled"]]]]:
        coverage, ratio = scores(parts)
        assert 0.92 < coverage < 0.985 and 0.8 < ratio < 1.4


@pytest.mark.parametrize("kind", [NestedErrorEBLUP, PseudoEBLUP])
def test_the_bootstrap_agrees_with_the_formula(kind):
    ((sample, census),) = surveys(1, (0.6, 0.6, 0.6), unsampled=6)
    keywords = {"area": "area", "cluster": "psu", "region": "region", "census": census}
    keywords |= {"weights": "w"} if kind is PseudoEBLUP else {}
    results = kind.from_formula("y ~ x", sample, **keywords).fit("reml")
    terms = results.mse_components()
    ratio = results.mse(method="bootstrap", n_boot=250, rng=0) / terms.sum(axis=1)
    assert abs(ratio.mean() - 1) < 0.05 and ratio.between(0.65, 1.4).all()


@pytest.mark.parametrize("linked", [True, False])
def test_head_counts(linked):
    tables = []
    for seed, (sample, census) in enumerate(surveys(10, (0.8, 0.4, 0))):
        truth = (census["income"] < 100).groupby(census["area"]).mean()
        census = census if linked else census.drop(columns="psu")
        keywords = {"area": "area", "cluster": "psu", "census": census, "threshold": 100}
        results = EBP.from_formula("income ~ x", sample, weights="w", **keywords).fit()
        tables.append(table(results, truth, indicator="head_count", n_boot=40, rng=seed))
    coverage, ratio = scores(tables)
    assert 0.91 < coverage < 0.99 and 0.75 < ratio < 1.4


def test_sub_areas():
    tables, region = [], np.arange(60) // 5
    for seed in range(60):
        rng = np.random.default_rng(seed)
        areas = pd.DataFrame({"x": rng.normal(size=60), "v": rng.uniform(0.3, 2, 60)})
        truth = areas["x"] + 0.7 * rng.normal(size=60) + 0.7 * rng.normal(size=12)[region]
        areas["y"] = (truth + np.sqrt(areas["v"]) * rng.normal(size=60)).mask(areas.index % 7 == 0)
        model = FayHerriot.from_formula("y ~ x", areas, sampling_var="v", region=region)
        tables.append(table(model.fit(), truth))
    rows = pd.concat(tables)
    for _, part in rows.groupby("sampled"):
        coverage, ratio = scores([part])
        assert 0.92 < coverage < 0.985 and 0.85 < ratio < 1.35


def test_the_tests_and_the_checks_keep_their_level():
    pvalues = []
    for sample, census in surveys(60, (0.8, 0, 0)):
        keywords = {"area": "area", "cluster": "psu", "region": "region", "census": census}
        with ignoring():
            results = PseudoEBLUP.from_formula("y ~ x", sample, weights="w", **keywords).fit()
        tests = {"area": results.test_area_effects(), "region": results.test_region_effects()}
        checks = results.diagnostics().table["pvalue"].dropna().to_dict()
        pvalues.append(checks | {name: test.pvalue for name, test in tests.items()})
    assert ((pd.DataFrame(pvalues) < 0.05).mean() < 0.15).all()
