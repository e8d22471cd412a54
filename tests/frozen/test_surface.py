"""A program written against the released names keeps working. New names are welcome."""

import inspect

import pytest

from . import store
from .surface import ABSENT, breaks, exported, member, owners, parameters

STORED = store.read("surface")


@pytest.mark.parametrize("name", STORED)
def test_no_public_name_or_parameter_is_lost(name):
    owner, stored = owners()[name], STORED[name]
    assert [n for n in stored["names"] if member(owner, n) is ABSENT] == []
    if inspect.ismodule(owner):
        assert set(stored["names"]) <= set(exported(owner))
    if "bases" in stored:
        assert set(stored["bases"]) <= {base.__name__ for base in owner.__mro__}
    problems = {
        n: breaks(old, parameters(getattr(owner, n))) for n, old in stored["signatures"].items()
    }
    assert {n: problem for n, problem in problems.items() if problem} == {}


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, True),
        (lambda a, b=1, d=3, c=2, **kwargs: 0, True),
        (lambda a, b=1, **kwargs: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=2, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_the_comparison_of_signatures_sees_each_break(new, compatible):
    old = lambda a, b=1, *, c=2, **kwargs: 0
    assert (not breaks(parameters(old), parameters(new))) == compatible
