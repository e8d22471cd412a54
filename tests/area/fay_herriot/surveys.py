"""Surveys of rates and skewed values, with known area means."""

import numpy as np
import pandas as pd
from scipy import special

from saestat import FayHerriot


def draw_survey(seed, rate=None, *, areas=50, psus=(10, 31), units=1, icc=0.0, weight_sd=0.0):
    """Return the records, the areas' covariate and their means: of a rate, or else of incomes."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=areas)
    signal = 0.3 * x + 0.25 * rng.normal(size=areas)
    psu_area = np.repeat(np.arange(areas), rng.integers(*psus, areas))
    psu = np.repeat(np.arange(len(psu_area)), units)
    area, shared = psu_area[psu], rng.normal(size=len(psu_area))[psu]
    error = np.sqrt(icc) * shared + np.sqrt(1 - icc) * rng.normal(size=len(psu))
    if rate is None:
        truth = 100 * np.exp(0.7 * signal)
        y = truth[area] * np.exp(0.8 * error - 0.32)
    else:
        truth = special.expit(special.logit(rate) + signal)
        y = special.ndtr(error) < truth[area]
    weight = np.exp(weight_sd * rng.normal(size=len(psu_area)))[psu]
    survey = pd.DataFrame({"area": area, "psu": psu, "w": weight, "y": y})
    return survey, pd.DataFrame({"x": x}).rename_axis("area"), truth


def from_survey(survey, covariates, formula="y ~ x", **keywords):
    design = {"area": "area", "weights": "w", "strata": "area", "psu": "psu"}
    return FayHerriot.from_survey(formula, survey, covariates=covariates, **design, **keywords)
