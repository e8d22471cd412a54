"""The size and the power of each check."""

import pytest
from scipy import stats

from tests.calibration.diagnostics_size_power import RIGHT, WRONG, rejections


@pytest.mark.slow
@pytest.mark.parametrize("name", list(RIGHT))
def test_no_check_rejects_a_right_model_too_often(name):
    replicates = 60 if name in ("random slopes", "spatial", "spline") else 160
    rates = rejections(*RIGHT[name], replicates)
    assert len(rates) >= 4
    assert rates.max() <= stats.binom.isf(0.001, replicates, 0.05) / replicates
    assert rates.mean() <= 0.06


@pytest.mark.slow
@pytest.mark.parametrize(("check", "world", "keywords"), WRONG)
def test_each_check_finds_its_fault(check, world, keywords):
    assert rejections(world, keywords, 25)[check] >= 0.5
