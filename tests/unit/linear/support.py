"""What the tests of the linear unit-level models share."""

import numpy as np

FORMULA = "y ~ x + z"


def design(frame):
    return np.c_[np.ones(len(frame)), frame["x"], frame["z"]]
