import numpy as np
from scipy import special

from saestat import BinomialEBP, PoissonEBP
from tests.helpers.cases import Case

LACKS = {"jackknife", "gamma", "area_effects_test", "linear"}


def signal(data, rng):
    return 0.3 * (data["x"] - 3) + rng.normal(size=data["area"].max() + 1)[data["area"]]


def yes_or_no(data, rng):
    return 1.0 * (rng.random(len(data)) < special.expit(signal(data, rng) - 0.5))


def events(data, rng):
    return 1.0 * rng.poisson(np.exp(0.6 * signal(data, rng)))


CASES = [
    Case(BinomialEBP, "census", lacks=LACKS, response=yes_or_no),
    Case(PoissonEBP, "census", lacks=LACKS, response=events),
]
