"""Properties of the unit-level fits, on seeded random data."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from saestat import NestedErrorEBLUP, TwoLevelModel
from tests.helpers import dense
from tests.helpers.support import fit, random_units

seeds = st.integers(0, 10_000)


GRID = np.r_[0, np.geomspace(1e-6, 1e4, 120)]


def profiled(model, ratio):
    """The ML log-likelihood at a variance ratio, maximised over the error variance."""
    resid = model.y - model.x @ model.maps(ratio, 1)[0] @ model.y
    scale = resid @ np.linalg.solve(model.v(ratio, 1), resid) / len(resid)
    return model.loglike(scale * ratio, scale, False)


@given(seeds, st.floats(0, 3))
def test_no_grid_point_beats_the_unit_level_fits(seed, sd):
    units, _ = random_units(seed, 6, sizes=(1, 7), slope=sd / 2, sd_v=sd)
    x = np.c_[np.ones(len(units)), units["x"]]
    nested = dense.Mixed(units["y"], x, x[:, :1], units["area"] - 1, 6)
    best = max(profiled(nested, np.array([[ratio]])) for ratio in GRID[::3])
    assert fit(NestedErrorEBLUP.from_formula("y ~ x", units, area="area"), "ml").llf >= best - 1e-8
    two = dense.Mixed(units["y"], x, x, units["area"] - 1, 6)
    best = max(
        profiled(two, np.diag([a, b]))
        for a in GRID[[0, *range(50, 100, 8)]]
        for b in GRID[[0, *range(40, 90, 8)]]
    )
    for re_cov in ("diagonal", "unstructured"):
        assert (
            fit(TwoLevelModel.from_formula("y ~ x", units, area="area", re_cov=re_cov), "ml").llf
            >= best - 1e-6
        )
