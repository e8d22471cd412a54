import pytest

from tests.helpers.cases import discovered, make


@pytest.fixture(params=discovered())
def case(request):
    return make(request.param)


@pytest.fixture(params=[name for name, case in discovered().items() if case.population])
def unit_case(request):
    return make(request.param)
