"""The analytic spatial MSE with few areas and very unequal sampling variances."""

import numpy as np
import pandas as pd
import pytest

from saestat import FayHerriot, SpatialFayHerriot
from tests.helpers.support import fit


@pytest.mark.filterwarnings("ignore::saestat.InferenceWarning")
@pytest.mark.slow
def test_the_mse_stays_positive_and_of_the_size_of_the_plain_models():
    rng, chain = (
        np.random.default_rng(0),
        {k: [j for j in (k - 1, k + 1) if 0 <= j < 7] for k in range(7)},
    )
    for _ in range(40):
        data = pd.DataFrame({"x": rng.normal(size=7), "v": 10 ** rng.uniform(-4, 3, 7)})
        data["y"] = data["x"] + rng.normal(0, np.sqrt(data["v"] + rng.choice([0, 0.1])))
        model = SpatialFayHerriot.from_formula("y ~ x", data, sampling_var="v", neighbours=chain)
        mse, plain = fit(model).mse(), fit(FayHerriot.from_formula("y ~ x", data, sampling_var="v"))
        assert (mse > 0).all() and (mse < 50 * (plain.mse() + data["v"])).all()
