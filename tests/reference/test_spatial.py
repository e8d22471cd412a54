"""The spatial model against R's sae."""

import pytest

from saestat import (
    SpatialFayHerriot,
)
from tests.helpers.support import close
from tests.reference.support import expected, reference_data


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_grapes_match_r_sae(method):
    results = SpatialFayHerriot.from_formula(
        "direct ~ surface + workdays - 1",
        reference_data("grapes.csv"),
        sampling_var="var",
        area="municipality",
        neighbours=reference_data("grapes_neighbours.csv"),
    ).fit(method)
    theirs = expected("grapes_spatial")[method]
    for name in ("sigma2_v", "rho", "params"):
        close(getattr(results, name), theirs[name], 1e-5)
    close(results.predict(), theirs["estimate"], 1e-5)
    close(results.mse(), theirs["mse"], 1e-5)
