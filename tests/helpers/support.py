"""Random designs and small conveniences that the tests share."""

import contextlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import saestat

ROOT = Path(__file__).resolve().parents[2]


@contextlib.contextmanager
def ignoring(*categories):
    """Ignore warnings that random data may rightly raise; by default, of a zero variance."""
    with warnings.catch_warnings():
        for category in categories or (saestat.BoundaryWarning,):
            warnings.simplefilter("ignore", category)
        yield


def fit(model, *args, **kwargs):
    with ignoring():
        return model.fit(*args, **kwargs)


def close(actual, desired, rtol=1e-7, atol=0.0):
    actual, desired = np.asarray(actual, dtype=float), np.asarray(desired, dtype=float)
    np.testing.assert_allclose(actual, desired, rtol=rtol, atol=atol)


def random_areas(seed, m=25, a=1.0, unsampled=0):
    """Direct estimates y of theta, with uneven variances v; the last rows have no sample."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"area": np.arange(1, m + 1), "x": rng.normal(5, 2, m)})
    frame["v"] = rng.uniform(0.3, 2.5, m)
    frame["size"] = rng.integers(200, 2000, m)
    frame["region"] = np.array(["a", "b", "c"])[np.arange(m) % 3]
    frame["theta"] = 10 + frame["x"] + np.sqrt(a) * rng.normal(size=m)
    frame["y"] = frame["theta"] + np.sqrt(frame["v"]) * rng.normal(size=m)
    frame.loc[m - unsampled :, ["y", "v"]] = np.nan
    return frame


def random_units(seed, m=15, sizes=(1, 9), slope=0.0, unsampled=0, sd_v=1.0):
    """An unbalanced sample with weights w and factors k2, and its table of population means."""
    rng = np.random.default_rng(seed)
    total = m + unsampled
    n = np.r_[rng.integers(sizes[0], sizes[1] + 1, m), np.zeros(unsampled, int)]
    n[0], n[1] = sizes
    means = pd.DataFrame({"area": np.arange(1, total + 1), "x": rng.normal(3, 1, total)})
    means = means.assign(z=rng.normal(size=total), k2=1.5, N=n + rng.integers(5, 40, total))
    means["region"] = np.array(["a", "b", "c"])[np.arange(total) % 3]
    area = rng.permutation(np.repeat(np.arange(total), n))
    units = pd.DataFrame({"area": area + 1, "z": means["z"].to_numpy()[area]})
    units["x"] = means["x"].to_numpy()[area] + rng.normal(size=len(area))
    units["w"], units["k2"] = rng.uniform(1, 4, len(area)), rng.uniform(0.5, 2.5, len(area))
    effects = rng.normal(size=(2, total))[:, area]
    random = sd_v * effects[0] + slope * effects[1] * (units["x"] - 3)
    units["y"] = 10 + 2 * units["x"] + units["z"] + random + rng.normal(size=len(area))
    return units, means


# For tests of something else that bootstrap a small robust fit.
few_areas = pytest.mark.filterwarnings("ignore:With .* sampled areas the bootstrap after a robust")
