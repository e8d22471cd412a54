"""Benchmarking to regional estimates from the same survey, against its true error."""

import warnings

import numpy as np
import pandas as pd
import pytest

from saestat import FayHerriot, InferenceWarning, InputError
from tests.helpers.support import close, fit, random_areas


def survey(seed, shared=0.0, kept=1.0, unsampled=0):
    """Sixty areas in twenty regions, and the regions' estimates with their true variances.

    `shared` is the correlation of sampling errors within a region, as from shared clusters.
    A calibrated regional estimate keeps only the part `kept` of their variance.
    """
    rng = np.random.default_rng(seed)
    region, v = np.arange(60) // 3, np.tile([0.5, 1.0, 2.0], 20)
    data = pd.DataFrame({"region": region, "v": v, "x": np.linspace(0, 5, 60), "size": 1.0})
    data["theta"] = 200 + data["x"] + rng.normal(size=60)
    errors = shared**0.5 * rng.normal(size=20)[region] + (1 - shared) ** 0.5 * rng.normal(size=60)
    data["y"] = data["theta"] + v**0.5 * errors
    variance = (shared * (v[:3] ** 0.5).sum() ** 2 + (1 - shared) * v[:3].sum()) / 9
    means = data.groupby("region").mean()
    error = kept * (means["y"] - means["theta"])
    error += (kept * (1 - kept) * variance) ** 0.5 * rng.normal(size=20)
    data.loc[data.index[2::3][:unsampled], "y"] = np.nan
    return data, pd.DataFrame({"estimate": means["theta"] + error, "var": kept * variance})


def fitted(data):
    return fit(FayHerriot.from_formula("y ~ x", data, sampling_var="v"))


def mse_ratios(runs, **design):
    """Estimated over true MSE: with the table, with its estimates alone, and as independent."""
    sums = np.zeros(4)
    for seed in range(runs):
        data, table = survey(seed, **design)
        results = fitted(data)
        ways = [table, None], [table["estimate"], None], [table["estimate"], table["var"]]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InferenceWarning)
            made = [results.benchmark("size", t, by="region", target_var=v) for t, v in ways]
        error = ((made[0].predicted_mean - data["theta"]) ** 2).mean()
        sums += [*(one.mse.mean() for one in made), error]
    return sums[:3] / sums[3]


@pytest.mark.slow
@pytest.mark.parametrize("design", [{}, {"shared": 0.6}, {"kept": 0.3}, {"unsampled": 10}], ids=str)
def test_the_mse_counts_the_design_variance_and_the_dependence(design):
    ratios = mse_ratios(250, **design)
    print(design, ratios.round(2))
    assert 0.9 < ratios[0] < 1.2
    assert not design or abs(np.log(ratios[1])) > abs(np.log(ratios[0]))


@pytest.mark.parametrize("factor", [0.3, 1, 3])
def test_a_region_of_one_area_is_as_precise_as_its_target(factor):
    data = random_areas(0, 200, a=2).assign(y=lambda frame: frame["y"] + 200)
    table = pd.DataFrame({"estimate": data["y"], "var": factor * data["v"]}).set_axis(data["area"])
    results = FayHerriot.from_formula("y ~ x", data, sampling_var="v", area="area").fit()
    benchmarked = results.benchmark("size", table, by="area")
    close(benchmarked.predicted_mean, table["estimate"])
    close(benchmarked.mse, table["var"], 0.03)
    for method in ("difference", "ratio"):
        keywords = {"by": "area", "mse": "bootstrap", "n_boot": 300, "rng": 0}
        close(
            (results.benchmark("size", table, method, **keywords).mse / table["var"]).mean(),
            1,
            0.03,
        )


def test_this_surveys_targets_given_as_independent_warn():
    data, table = survey(0)
    results = fitted(data)
    with pytest.warns(InferenceWarning, match="too close.*estimate and var"):
        results.benchmark("size", table["estimate"], by="region", target_var=table["var"])
    with pytest.raises(InputError, match="has its own var"):
        results.benchmark("size", table, by="region", target_var=1)
    with pytest.raises(InputError, match="no column 'var'"):
        results.benchmark("size", table[["estimate"]], by="region")
    assert len(results.benchmark("size", table.mean().to_frame().T).mse) == 60


def test_a_shift_of_several_standard_errors_warns_and_honest_targets_do_not():
    for seed in range(25):
        data, table = survey(seed)
        results = fitted(data)
        results.benchmark("size", table, by="region")
        truth = data.groupby("region")["theta"].mean()
        results.benchmark("size", truth, by="region", target_var=0)
    far = results.predict().mean() + 4 * results.mse().mean() ** 0.5
    with pytest.warns(InferenceWarning, match="moves areas .* standard errors"):
        results.benchmark("size", far)
