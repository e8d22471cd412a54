"""The size and the power of each check."""

import pytest
from scipy import stats

from tests.calibration.diagnostics_effects import LADDERS, measure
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


@pytest.mark.slow
@pytest.mark.parametrize(("check", "world", "fault", "sizes"), LADDERS)
def test_a_fault_matters_when_its_remedy_lowers_the_mse(check, world, fault, sizes):
    harmless, harmful = (measure(check, world, fault, size, 5) for size in sizes[::2])
    assert harmless["effect"] < 0.3 and harmless["ratio"] < 1.2
    assert (harmful["matters"] > 0.5) == (harmful["ratio"] > 1.1) == (fault != "skewness")
