"""The tables of docs/accuracy.md on incomes that are not log-normal.

python -m tests.calibration.incomes eusilc      needs the outside reference data
python -m tests.calibration.incomes made [RUNS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

from saestat import EBP
from tests.reference.support import reference_data

LINE = 5000
ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "heavy": lambda rng, n: np.where(
        rng.random(n) < 0.1, rng.normal(-1.5, 1.8, n), rng.normal(1 / 6, 0.65, n)
    ),
    "student": lambda rng, n: np.clip(rng.standard_t(3, n), -12, 12) / 1.6,
    "skewed": lambda rng, n: (8 - rng.chisquare(8, n)) / 4,
}


def made(rng, law="normal", spread=0.0, slope=0.0, clusters=0.0, areas=30, size=100):
    """A population in clusters of ten, and its sample: five units from four clusters an area.

    The errors' log variance has the slope `slope` in z, and the deviation `spread` between areas.
    """
    n, area = areas * size, np.repeat(np.arange(areas), size)
    census = pd.DataFrame({"area": area, "psu": np.arange(n) // 10})
    census["x"], census["z"] = rng.normal(size=n), rng.integers(0, 3, n) - 1.0
    log_variance = slope * census["z"] + spread * rng.normal(size=areas)[area]
    effects = 0.15 * rng.normal(size=areas)[area] + clusters * rng.normal(size=n)[census["psu"]]
    errors = 0.5 * np.exp(log_variance / 2) * ERRORS[law](rng, n)
    census["y"] = np.exp(9 + 0.3 * census["x"] + effects + errors)
    return census[(census.index % size < 40) & (census.index % 10 < 5)], census


def true_values(census):
    y = np.sort(census["y"].to_numpy().reshape(census["area"].nunique(), -1))
    n = y.shape[1]
    return {"head_count": (y < LINE).mean(1), "gini": y @ np.arange(1 - n, n, 2) / (n * y.sum(1))}


def score(world, keywords, runs, n_boot=0):
    """The bias and RMSE of each indicator over its mean; with `n_boot`, the ratio of its MSE."""
    sums = {name: np.zeros(4) for name in ("head_count", "gini")}
    for seed in range(runs):
        survey, census = made(np.random.default_rng(seed), **world)
        options = {"area": "area", "census": census, "threshold": LINE} | keywords
        results = EBP.from_formula("y ~ x", survey, **options).fit()
        asked = {"indicator": list(sums), "n_draws": 10, "rng": seed}
        estimates = results.predict(**asked)
        mse = results.mse(n_boot=n_boot, **asked) if n_boot else np.nan * estimates
        for name, truth in true_values(census).items():
            error = estimates[name] - truth
            sums[name] += [truth.mean(), error.mean(), (error**2).mean(), mse[name].mean()]
    return {
        name: {
            "bias": error / level,
            "rmse": (squares * runs) ** 0.5 / level,
            "ratio": mse / squares,
        }
        for name, (level, error, squares, mse) in sums.items()
    }


SETTINGS = {
    "normal errors": ({}, {"errors": "mixture"}),
    "heavy lower tail, clusters": (
        {"law": "heavy", "clusters": 0.15},
        {"errors": "mixture", "cluster": "psu"},
    ),
    "Student's t": ({"law": "student"}, {"errors": "mixture"}),
    "skewed": ({"law": "skewed"}, {"errors": "skew_normal"}),
    "variance by area": ({"spread": 0.5}, {"random_var": True}),
    "variance by a covariate": ({"slope": 1.0}, {"var_formula": "z"}),
}


def print_made(runs=20):
    for name, (world, keywords) in SETTINGS.items():
        plain = {key: value for key, value in keywords.items() if key == "cluster"}
        table = pd.concat(
            {
                "normal": pd.DataFrame(score(world, plain, runs)),
                "option": pd.DataFrame(score(world, keywords, runs, n_boot=3)),
            }
        )
        print(name, keywords, table.T.round(3).to_string(), sep="\n", flush=True)


def print_eusilc(line=10885.33):
    census, survey = (reference_data(f"eusilc_{name}.csv.gz") for name in ("census", "sample"))
    covariates, income = " + ".join(census.columns[2:]), census["eqIncome"]
    truth = pd.DataFrame({"mean": income, "head_count": income < line})
    truth = truth.groupby(census["district"]).mean()
    sampled = np.where(truth.index.isin(survey["district"]), "sampled", "unsampled")
    calls = {
        "direct": ({}, "direct"),
        "log (default)": ({}, "eblup"),
        "boxcox": ({"transformation": "boxcox"}, "eblup"),
        "auto": ({"transformation": "auto"}, "eblup"),
        "auto, mixture": ({"transformation": "auto", "errors": "mixture"}, "eblup"),
        "auto, mixture, var_formula": (
            {"transformation": "auto", "errors": "mixture", "var_formula": covariates},
            "eblup",
        ),
        "auto, synthetic": ({"transformation": "auto"}, "synthetic"),
    }
    rows = {}
    for name, (keywords, which) in calls.items():
        keywords |= {"area": "district", "census": census, "threshold": line}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = EBP.from_formula(f"eqIncome ~ {covariates}", survey, **keywords).fit()
            errors = results.predict(indicator=list(truth), which=which) - truth
        rows[name] = ((errors**2).groupby(sampled).mean() ** 0.5).unstack()
        rows[name]["warns", ""] = sum("disagrees" in str(w.message) for w in caught)
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"eusilc": print_eusilc, "made": print_made}[sys.argv[1]](*map(int, sys.argv[2:]))
