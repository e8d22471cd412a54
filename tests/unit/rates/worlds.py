"""Populations with known rates, and the scores of a call on repeated samples from them."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from saestat import BinomialEBP, PoissonEBP


def table(rng, rate=0.05, m=50, n=(10, 60), sd=0.5, effects="normal", poisson=False):
    """A row for each area, with its `truth`; the last fifth have no sample."""
    shapes = {
        "normal": lambda: sd * rng.normal(size=m),
        "gamma": lambda: np.log(rng.gamma(sd**-2, sd**2, m)),
        "t": lambda: sd * rng.standard_t(3, m) / 3**0.5,
    }
    x, size = rng.normal(size=m), rng.integers(*n, m)
    eta = 0.4 * x + shapes[effects]()
    truth = rate * np.exp(eta) if poisson else special.expit(special.logit(rate) + eta)
    cases = rng.poisson(size * truth) if poisson else rng.binomial(size, truth)
    columns = {"area": np.arange(m), "x": x, "n": size, "truth": truth, "region": np.arange(m) % 5}
    return pd.DataFrame(columns | {"y": np.where(np.arange(m) < 0.8 * m, cases, np.nan)})


def people(
    rng, rate=0.2, m=30, clusters=(12, 4), units=(25, 10), sd=(0.5, 0.5, 0), poisson=False, tilt=0
):
    """A two-stage sample and its census; `sd` is of areas, clusters and regions of five areas.

    `clusters` and `units` are the numbers in the population and in the sample. The last fifth of
    the areas have no sample. With `tilt`, cases are that much likelier to be drawn, in logs.
    """
    cluster = np.repeat(np.arange(m * clusters[0]), units[0])
    area, size = cluster // clusters[0], len(cluster)
    census = pd.DataFrame({"area": area, "cluster": cluster % clusters[0], "region": area // 5})
    census["x"] = np.round(rng.normal(size=size) + 0.5 * rng.normal(size=m)[area])
    census["old"] = (rng.random(size) < 0.4) * 1
    eta = 0.5 * census["x"] + 0.6 * (census["old"] - 0.4) + sd[0] * rng.normal(size=m)[area]
    eta += sd[1] * rng.normal(size=size)[cluster] + sd[2] * rng.normal(size=m)[area // 5]
    if poisson:
        census["y"] = rng.poisson(rate * np.exp(eta))
    else:
        census["y"] = (rng.random(size) < special.expit(special.logit(rate) + eta)) * 1
    chance = np.exp(tilt * np.minimum(census["y"], 1))
    chance *= units[1] / chance.groupby(cluster).transform("sum")
    drawn = (rng.random(size) < chance) & (census["cluster"] < clusters[1]) & (area < 0.8 * m)
    return census[drawn].assign(w=clusters[0] / clusters[1] / chance[drawn]), census


def fit_table(data, method=(), poisson=False, **keywords):
    kind, size = (PoissonEBP, "exposure") if poisson else (BinomialEBP, "trials")
    return kind.from_formula("y ~ x", data, area="area", **{size: "n"}, **keywords).fit(*method)


def fit_people(sample, census, method=(), poisson=False, **keywords):
    kind = PoissonEBP if poisson else BinomialEBP
    model = kind.from_formula("y ~ x + old", sample, area="area", census=census, **keywords)
    return model.fit(*method)


def scores(run, runs, seed=0):
    """Score run(rng) -> {name: (estimates, truth)}, for sampled and unsampled domains apart.

    `mse` is the mean estimated MSE over the true one, `width` the mean length of the intervals
    over that of a normal interval with the true RMSE, and `bias` a share of the mean truth.
    """
    frames = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for k in range(runs):
            for name, (estimates, truth) in run(np.random.default_rng([seed, k])).items():
                frame = estimates.summary_frame().assign(truth=np.asarray(truth))
                frames.append(
                    frame.assign(name=np.where(frame["sampled"], name, "unsampled " + name))
                )

    def measures(frame):
        error = frame["estimate"] - frame["truth"]
        square = (error**2).mean()
        return {
            "cover": frame["truth"].between(frame["ci_lower"], frame["ci_upper"]).mean(),
            "mse": frame["mse"].mean() / square,
            "width": (frame["ci_upper"] - frame["ci_lower"]).mean() / (3.92 * square**0.5),
            "bias": error.mean() / frame["truth"].mean(),
        }

    groups = pd.concat(frames, ignore_index=True).groupby("name")
    return pd.DataFrame({name: measures(frame) for name, frame in groups}).T


def table_run(world=None, fit=None, predict=None):
    """The areas of a table, and the means of its five regions."""

    def run(rng):
        data = table(rng, **world or {})
        results = fit_table(data, **fit or {})
        totals = data.assign(cases=data["n"] * data["truth"]).groupby("region").sum()
        return {
            "areas": (results.get_prediction(**predict or {}), data["truth"]),
            "regions": (
                results.aggregate("region", **predict or {}),
                totals["cases"] / totals["n"],
            ),
        }

    return run


def people_run(world=None, fit=None, predict=None, drop=()):
    """The areas of a census, and its regions; `drop` takes columns out of the census."""

    def run(rng):
        sample, census = people(rng, **world or {})
        results = fit_people(sample, census.drop(columns=["y", *drop]), **fit or {})
        truth = lambda by: census.groupby(by)["y"].mean()
        return {
            "areas": (results.get_prediction(**predict or {}), truth("area")),
            "regions": (results.aggregate("region", **predict or {}), truth("region")),
        }

    return run
