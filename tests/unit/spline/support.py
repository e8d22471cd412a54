"""A population with a curved mean, and the spline model on it."""

import numpy as np
import pandas as pd

from saestat import SplineEBLUP


def wave(x):
    return 3 * np.sin(1.5 * x)


def random_survey(seed, m=24, size=40):
    """Return a sample and its census. The areas differ in x, and the last three are unsampled."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(1, m + 1), size)
    x = 6 * rng.beta(*rng.uniform(1, 4, (2, m))[:, area - 1])
    census = pd.DataFrame({"area": area, "x": x, "z": rng.uniform(-2, 2, len(x))})
    census["g"] = rng.uniform(0, 6, m)[area - 1]
    return redraw(census, wave, rng)


def redraw(census, curve, rng):
    m = census["area"].max()
    noise = rng.normal(0, 0.5, m)[census["area"] - 1] + rng.normal(size=len(census))
    census = census.assign(y=10 + curve(census["x"]) + census["z"] + noise)
    rank = census.groupby("area").cumcount()
    return census[(rank < 6 + census["area"] % 5) & (census["area"] <= m - 3)], census


SAMPLE, CENSUS = random_survey(0)


def model(sample=SAMPLE, formula="y ~ x + z", **kwargs):
    kwargs = {"area": "area", "spline": "x", "knots": 10} | kwargs
    return SplineEBLUP.from_formula(formula, sample, **kwargs)
