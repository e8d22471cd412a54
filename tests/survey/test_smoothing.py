"""Smoothed sampling variances."""

import numpy as np
import pandas as pd
import pytest

from saestat import (
    InputError,
    direct_estimates,
    smooth_variances,
)
from tests.helpers.support import close


@pytest.mark.parametrize("method", ["gvf", "pooled", "deff"])
def test_smoothing_recovers_true_variances_and_fills_gaps(method):
    rng = np.random.default_rng(0)
    n = rng.integers(1, 15, 3000)
    area = np.repeat(np.arange(3000), n)
    y = rng.random(len(area)) < 0.3 if method == "deff" else rng.normal(0, 0.21**0.5, len(area))
    direct = direct_estimates({"y": y, "area": area}, "y", area="area")
    direct.loc[5, "var"] = 0
    smooth = smooth_variances(direct.reindex(range(3001)), method)
    close(smooth["var"][:-1], 0.21 / n, 0.06)
    close(smooth["se"] ** 2, smooth["var"])
    close(smooth["raw_var"][:-1], direct["var"])
    assert np.isnan(smooth["var"][3000])


def test_a_variance_function_takes_a_formula():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"n": rng.integers(3, 30, 2000), "kind": rng.choice(["a", "b"], 2000)})
    truth = np.where(table["kind"] == "a", 1, 5) / table["n"]
    table["var"] = truth * rng.chisquare(table["n"] - 1) / (table["n"] - 1)
    close(smooth_variances(table, formula="np.log(n) + kind")["var"], truth, 0.08)
    with pytest.raises(InputError, match="formula cannot apply"):
        smooth_variances(table, "pooled", formula="kind")
    with pytest.raises(InputError, match="between 0 and 1"):
        smooth_variances(table.assign(estimate=5), "deff")
