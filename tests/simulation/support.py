"""A small population, and short studies of it."""

import numpy as np
import pandas as pd

from saestat import (
    FayHerriot,
    direct_estimates,
)
from saestat.simulation import (
    Estimator,
    FixedSample,
    NormalUnits,
    Stratified,
    simulate,
)

VALUES = ["estimate", "mse", "ci_lower", "ci_upper"]


def population(seed=0, m=12, size=30):
    rng = np.random.default_rng(seed)
    code = rng.permutation(np.repeat(np.arange(m), size + np.arange(m)))
    x = rng.gamma(4, 1, len(code)) + rng.normal(size=m)[code] + 3
    level, slope = rng.normal(size=(2, m))[:, code]
    y = 20 + 2 * x + 2 * level + 0.5 * slope * x + rng.normal(0, 2, len(x))
    frame = pd.DataFrame({"area": [f"a{k:02}" for k in code], "x": x, "y": y})
    return frame.assign(
        region=np.array(["n", "s"])[code % 2],
        k2=rng.uniform(0.5, 2, len(x)),
        unit=np.arange(len(x)),
        chosen=frame.groupby("area").cumcount() < 3 + code % 4,
    )


UNITS = population()


MEAN = {"mean": Estimator(direct_estimates, "y")}


def run(estimators=MEAN, data=UNITS, **keywords):
    keywords = {"y": "y", "area": "area", "design": Stratified(5), "n_rep": 4, "rng": 1} | keywords
    return simulate(data, estimators, **keywords)


SURVEY, WEIGHTED = FayHerriot.from_survey, {"weights": "weight"}


UNEVEN = Stratified({f"a{k:02}": k for k in range(12)})


FIXED = {"design": FixedSample("chosen"), "model": NormalUnits("x", 4.0, 2.0)}
