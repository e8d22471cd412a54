"""What the tests of Fay-Herriot share."""

import numpy as np

from saestat import FayHerriot


def model(data, formula="y ~ x", **keywords):
    return FayHerriot.from_formula(
        formula, data, **{"sampling_var": "v", "area": "area"} | keywords
    )


def arrays(data):
    data = data.dropna()
    return data["y"].to_numpy(), np.c_[np.ones(len(data)), data["x"]], data["v"].to_numpy()
