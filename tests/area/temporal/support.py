"""Random panels, and the temporal model on them."""

import numpy as np
import pandas as pd

from saestat import TemporalFayHerriot


def ar1(rng, shape, rho):
    """Rows of a stationary AR(1) series of variance one."""
    lag = np.abs(np.subtract.outer(*[np.arange(shape[1])] * 2))
    return rng.normal(size=shape) @ np.linalg.cholesky(float(rho) ** lag).T


def random_panel(seed, m=30, periods=5, area_var=1.0, time_var=1.0, rho=0.6, corr=0.0):
    """Direct estimates y of theta with variances v; time_var is that of the time effects."""
    rng, shape = np.random.default_rng(seed), (m, periods)
    area = np.repeat(np.arange(1, m + 1), periods)
    frame = pd.DataFrame({"area": area, "period": np.tile(2011 + np.arange(periods), m)})
    frame["x"] = rng.normal(5, 2, len(area))
    frame["v"] = rng.uniform(0.3, 2.5, m)[area - 1] * rng.uniform(0.8, 1.2, len(area))
    frame = frame.assign(size=rng.integers(200, 2000, len(area)), region=area % 3)
    effects = area_var**0.5 * rng.normal(size=(m, 1)) + time_var**0.5 * ar1(rng, shape, rho)
    frame["theta"] = 20 + frame["x"] + effects.ravel()
    frame["y"] = frame["theta"] + np.sqrt(frame["v"]) * ar1(rng, shape, corr).ravel()
    return frame


def model(frame, formula="y ~ x", **keywords):
    keywords = {"sampling_var": "v", "area": "area", "period": "period"} | keywords
    return TemporalFayHerriot.from_formula(formula, frame, **keywords)
