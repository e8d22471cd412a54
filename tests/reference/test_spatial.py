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


@pytest.mark.parametrize(("structure", "share"), [("leroux", "lambda"), ("bym2", "phi")])
def test_grapes_car_matches_metafor_and_mgcv(structure, share):
    results = SpatialFayHerriot.from_formula(
        "direct ~ surface + workdays",
        reference_data("grapes.csv"),
        sampling_var="var",
        area="municipality",
        neighbours=reference_data("grapes_neighbours.csv"),
        structure=structure,
    ).fit("reml")
    theirs = expected("car")[structure]
    metafor = theirs["metafor"]
    close(results.variance_components["estimate"], [metafor["sigma2"], metafor[share]], 1e-5)
    close([results.params, results.bse], [metafor["params"], metafor["bse"]], 1e-5)
    close(results.llf, metafor["llf"], 0, 1e-6)
    close(results.predict(), metafor["estimate"], 1e-5)
    close(results.mse_components()[["g1", "g2"]].sum(axis=1), theirs["mgcv"]["g1_plus_g2"], 1e-5)


@pytest.mark.filterwarnings("ignore:neighbours (gives every link|does not mention)")
def test_us_counties_with_islands_and_components():
    results = SpatialFayHerriot.from_formula(
        "direct ~ x",
        reference_data("us_counties.csv"),
        sampling_var="var",
        area="fips",
        neighbours=reference_data("us_county_edges.csv"),
        structure="leroux",
    ).fit("reml")
    values = expected("car_us_counties")
    theirs, terms = values["ours"], results.mse_components()
    close([results.sigma2_v, results.rho], [theirs["sigma2"], theirs["lambda"]], 1e-5)
    close(results.params, values["metafor"]["params"], 1e-5)
    close(results.llf, values["metafor"]["llf"], 0, 1e-6)
    close([results.predict(), terms["g1"]], [theirs["estimate"], theirs["g1"]], 1e-5)
    close(terms["g2"], theirs["g2"], 1e-5, 1e-9)
