"""Populations with clusters in areas in regions, and their model by dense matrices."""

import numpy as np
import pandas as pd

LEVELS = {
    "cluster": {"cluster": "psu"},
    "region": {"region": "region"},
    "both": {"cluster": "psu", "region": "region"},
}


def population(rng, areas=18, clusters=5, sd=(0.6, 0.5, 0.5), size=12, regions=6):
    """Clusters of uneven size, numbered within their areas. `sd` runs from clusters to regions."""
    sizes = rng.integers(size // 4, 2 * size, areas * clusters)
    cell = np.repeat(np.arange(areas * clusters), sizes)
    area, count = cell // clusters, len(cell)
    frame = pd.DataFrame({"area": area, "psu": cell % clusters, "region": area * regions // areas})
    frame["x"] = rng.normal(size=count) + rng.normal(size=areas * clusters)[cell]
    frame["k2"] = rng.uniform(0.5, 2, count)
    groups = cell, area, frame["region"].to_numpy()
    effects = sum(s * rng.normal(size=g.max() + 1)[g] for s, g in zip(sd, groups, strict=True))
    frame["y"] = 10 + frame["x"] + effects + rng.normal(size=count)
    return frame.assign(income=np.exp(frame["y"] / 2))


def two_stage(frame, rng, clusters=3, units=4, unsampled=0):
    """Clusters at random in each area but the last few, then units at random, with weights w."""
    cells = frame.groupby(["area", "psu"])
    cell, first = cells.ngroup().to_numpy(), cells["area"].first().to_numpy()
    taken = pd.Series(rng.random(len(first))).groupby(first).rank().to_numpy() <= clusters
    rank = pd.Series(rng.random(len(frame)), frame.index).groupby(cell).rank()
    size = np.bincount(cell)[cell]
    w = np.bincount(first)[frame["area"]] / clusters * size / np.minimum(size, units)
    keep = taken[cell] & (rank <= units) & (frame["area"] <= first.max() - unsampled)
    return frame.assign(w=w)[keep]


def example(seed=0):
    """A sample with an unsampled region, areas of one cluster and clusters of one unit."""
    rng = np.random.default_rng(seed)
    census = population(rng, size=8)
    sample = two_stage(census, rng, unsampled=4)
    first = sample.groupby("area")["psu"].transform("first")
    sample = sample[(sample["area"] > 1) | (sample["psu"] == first)]
    sample = sample[(sample["area"] != 2) | ~sample.duplicated(["area", "psu"])]
    return sample.assign(w=sample["w"] * rng.uniform(0.6, 1.5, len(sample))), census


def effects_covariance(results, frame):
    """The covariance of the sum of the effects between all units of a frame."""
    same = lambda *names: np.equal.outer(*[frame.groupby([*names]).ngroup().to_numpy()] * 2)
    total = results.sigma2_v * same("area")
    total += getattr(results, "sigma2_cluster", 0) * same("area", "psu")
    return total + getattr(results, "sigma2_region", 0) * same("region")


def averaging(frame, by):
    """The (groups, units) matrix that takes means."""
    codes = frame.groupby(by).ngroup().to_numpy()
    members = np.eye(codes.max() + 1)[codes].T
    return members / members.sum(axis=1, keepdims=True)
