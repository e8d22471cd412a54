import os

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from tests.helpers.cases import BASIC, make

os.environ.setdefault("MPLBACKEND", "Agg")
# The matrices are small, so BLAS threads only get in the way of parallel tests.
threadpool_limits(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=BASIC)
def case(request):
    """Each of the basic models. In contract/ this fixture gives every model."""
    return make(request.param)


@pytest.fixture(params=BASIC[1:])
def unit_case(request):
    return make(request.param)
