"""Models with useless terms, for the tests of selection."""

import numpy as np

from saestat import FayHerriot, NestedErrorEBLUP
from tests.helpers.support import random_areas, random_units


def noisy(frame, seed=0):
    """Add the columns a and b, uncorrelated with x and y so that no seed makes them useful."""
    noise = np.random.default_rng([seed, 1]).normal(size=(len(frame), 2))
    if "y" in frame:
        known = frame[["x", "y"]].assign(one=1.0).mul(frame["y"].notna(), axis=0).fillna(0)
        noise -= known.to_numpy() @ np.linalg.lstsq(known, noise, rcond=None)[0]
    return frame.assign(a=noise[:, 0], b=noise[:, 1])


def area_model(formula, frame=None, kind=FayHerriot, **keywords):
    frame = noisy(random_areas(0, m=40, unsampled=3)) if frame is None else frame
    return kind.from_formula(formula, frame, sampling_var="v", area="area", **keywords)


def unit_model(formula, kind=NestedErrorEBLUP, slope=0.0, **keywords):
    units, means = random_units(1, m=20, slope=slope, unsampled=2)
    return kind.from_formula(formula, noisy(units), area="area", pop_means=noisy(means), **keywords)
