"""Agreement with other programs on the data that ship. The tolerances are those of the sources."""

import pytest

from saestat import (
    FayHerriot,
    NestedErrorEBLUP,
    PseudoEBLUP,
    datasets,
)
from tests.helpers.support import close
from tests.reference.support import agree, quoted

CORN = "corn_ha ~ corn_px + soy_px"


def milk():
    return FayHerriot.from_formula(
        "direct ~ C(major_area)", datasets.load_milk(), sampling_se="se", area="small_area"
    )


def test_headline_values_of_r_sae():
    # From R's sae 1.3.
    results = milk().fit()
    close([results.sigma2_v, results.mse()[1]], [0.01855033476277, 0.01346025645965], 1e-6)
    corn, counties = datasets.load_corn()
    results = NestedErrorEBLUP.from_formula(
        CORN, corn, area="county", pop_means=counties, pop_size="segments"
    ).fit()
    close([results.predict()[1], results.llf], [122.582518768764, -161.005759164402], 1e-6)


@pytest.mark.parametrize("method", ["reml", "ml", "fh", "pr", "aml", "areml", "aml_yl", "areml_yl"])
def test_milk(method):
    agree(milk().fit(method), quoted("milk_fay_herriot")[method], 1e-6)


def test_milk_pretest():
    close(
        milk().fit().test_area_effects(),
        list(quoted("milk_fay_herriot")["pretest"].values()),
        1e-6,
    )


def test_milk_hierarchical_bayes():
    agree(milk().fit("hb"), quoted("milk_hierarchical_bayes"), 1e-4)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_corn(method):
    (corn, counties), values = datasets.load_corn(), quoted("corn_nested_error")[method]
    keywords = {"area": "county", "pop_means": counties, "pop_size": "segments"}
    agree(
        NestedErrorEBLUP.from_formula(CORN, corn, fpc=False, **keywords).fit(method), values, 1e-5
    )
    finite = NestedErrorEBLUP.from_formula(CORN, corn, **keywords).fit(method)
    close(finite.predict(), values["estimate_finite"], 1e-5)
    if method == "reml":
        bootstrap = finite.mse(method="bootstrap", n_boot=20_000, rng=0)
        close(bootstrap, values["mse_finite_bootstrap_4000"], 0.10)


def test_corn_by_fitting_of_constants():
    (corn, counties), values = datasets.load_corn(), quoted("corn36_henderson")
    corn = corn.drop(index=32)
    n = corn.groupby("county")["county"].transform("size")
    weights = corn["county"].map(counties.set_index("county")["segments"]) / n
    keywords = {"area": "county", "pop_means": counties}
    agree(
        NestedErrorEBLUP.from_formula(CORN, corn, **keywords).fit("henderson"),
        values["eblup"],
        1e-8,
    )
    pseudo = PseudoEBLUP.from_formula(CORN, corn, weights=weights, **keywords).fit()
    agree(pseudo, values["pseudo_eblup"], 1e-8)
