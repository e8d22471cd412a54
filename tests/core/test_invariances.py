"""Invariances, on seeded random data."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers.cases import BASIC, make
from tests.helpers.support import close

seeds, names = st.integers(0, 10_000), st.sampled_from(BASIC)


def agree(table, other):
    se = other["se"].to_numpy()
    close((table["estimate"].to_numpy() - other["estimate"].to_numpy()) / se, 0, atol=1e-4)
    close(table["se"], se, 1e-4)


@given(names, seeds)
def test_row_order_and_labels_do_not_matter(name, seed):
    case, labels = make(name, seed), np.random.default_rng(seed).permutation(40)
    mixed = case.changed(
        lambda f: f.assign(area=[f"area {labels[k]}" for k in f["area"]]).sample(
            frac=1, random_state=seed
        )
    )
    plain = case.table()
    agree(mixed.table().loc[[f"area {labels[k]}" for k in plain.index]], plain)


@given(names, seeds, st.floats(-6, 6), st.floats(-1e3, 1e3), st.sampled_from([-1, 1]))
def test_shifts_and_scales_carry_through(name, seed, power, shift, sign):
    case, scale = make(name, seed), sign * 10**power
    moved = case.changed(lambda f: f.assign(x=f["x"] / scale + shift / scale))
    data = moved.data.assign(y=scale * (case.data["y"] + shift), v=scale**2 * case.data.get("v", 1))
    table = moved.table(data=data)
    agree(
        table.assign(estimate=table["estimate"] / scale - shift, se=table["se"] / abs(scale)),
        case.table(),
    )


@given(names, seeds, st.integers(6, 20))
def test_mses_are_finite_and_positive(name, seed, m):
    results = make(name, seed, m).fit()
    assert results.converged
    for which in ("eblup", "synthetic"):
        assert results.mse(which=which).between(0, np.inf, inclusive="neither").all()
