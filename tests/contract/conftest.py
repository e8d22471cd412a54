import pytest

from tests.helpers.cases import discovered, make


def names(cases):
    return [pytest.param(k, marks=[pytest.mark.slow] if c.variant else []) for k, c in cases]


@pytest.fixture(params=names(discovered().items()))
def case(request):
    return make(request.param)


@pytest.fixture(params=names((k, case) for k, case in discovered().items() if case.population))
def unit_case(request):
    return make(request.param)
