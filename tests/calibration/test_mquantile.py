"""The M-quantile estimator's gain and MSE in simulations with outliers."""

import pytest

from saestat import MQuantile
from tests.benchmarks import model_failures as failures


@pytest.mark.slow
@pytest.mark.parametrize(("case", "most"), [("clean", 1.2), ("symmetric", 0.8), ("keyed", 0.1)])
def test_gain_over_the_eblup_and_honest_mse(case, most):
    table = failures.outlier_study(MQuantile, case, 30, n_boot=10, normal=False)
    assert table.at["plain", "mse"] < most * table.at["eblup", "mse"]
    assert table.loc[["plain", "corrected"], "ratio"].between(0.8, 1.2).all()
