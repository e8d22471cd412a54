"""The temporal and the space-time model against R's metafor, sae2 and sae."""

import numpy as np
import pytest

from saestat import TemporalFayHerriot
from tests.helpers.support import close, fit
from tests.reference.support import expected, reference_data

PANELS = ["rao_yu", "rao_yu_boundary"]


def fitted(data, formula="direct ~ x", **keywords):
    keywords |= {"area": "area", "period": "time", "sampling_var": "var"}
    return fit(TemporalFayHerriot.from_formula(formula, data, **keywords), "reml")


@pytest.mark.parametrize("name", PANELS)
@pytest.mark.parametrize("errors", ["independent", "correlated"])
def test_rao_yu_matches_metafor_and_sae2(name, errors):
    values = expected(name)
    theirs, metafor = values[errors]["sae2"], values[errors]["metafor"]
    corr = values[errors]["sampling_correlation"]
    results = fitted(reference_data(values["data"]), sampling_corr=corr)
    close(results.llf, metafor["llf"], 0, 1e-5)
    close([results.params, results.bse], [theirs["params"], theirs["bse"]], 1e-5)
    close(results.sigma2_time, theirs["sigma2_innovation"], 1e-5)
    # At the boundary sae2 stops at an area variance of 6e-9.
    close(results.sigma2_v, theirs["sigma2_area"], 1e-5, 1e-8)
    close(results.rho_time, theirs["rho"], 1e-5)
    assert results.singular == (name == "rao_yu_boundary")
    close(results.predict(), theirs["estimate"], 1e-5)
    close(results.mse(), theirs["mse"], 1e-4)


@pytest.mark.parametrize("name", PANELS)
def test_missing_periods_match_metafor(name):
    values = expected(name)
    data, theirs = reference_data(values["data"]), values["gaps"]
    data.loc[6::7, "direct"] = np.nan
    results = fitted(data)
    close(results.llf, theirs["llf"], 0, 1e-5)
    close(results.params, theirs["params"], 1e-5)
    close(results.predict(), theirs["dense"]["est"], 1e-5)
    close(
        results.mse_components()[["g1", "g2"]].T, [theirs["dense"][g] for g in ("g1", "g2")], 1e-4
    )
    close(fitted(data.dropna()).predict(data), results.predict(), 1e-7)


@pytest.mark.parametrize(
    ("name", "formula"), [("spacetime", "direct ~ x1 + x2 - 1"), ("spacetime_emilia", "direct ~ x")]
)
@pytest.mark.parametrize(("key", "time_effects"), [("ST", "ar1"), ("S", "independent")])
@pytest.mark.filterwarnings("ignore:neighbours gives every link in one direction")
def test_space_time_matches_sae(name, formula, key, time_effects):
    values = expected(name)
    links, theirs = reference_data(values["neighbours"]), values[key]
    data = reference_data(values["data"])
    results = fitted(data, formula, neighbours=links, time_effects=time_effects)
    names = ["sigma2_area", "rho_space", "sigma2_innovation", "rho_time"]
    variances = results.variance_components
    close(variances["estimate"], [theirs[k] for k in names[: len(variances)]], 1e-5)
    close(variances["se"], theirs["variance_bse"], 1e-4)
    close([results.params, results.bse], [theirs["params"], theirs["bse"]], 1e-5)
    close(results.llf, theirs["dense"]["reml"], 0, 1e-6)
    close(results.predict(), theirs["estimate"], 1e-5)
    close(
        results.mse_components()[["g1", "g2"]].T, [theirs["dense"][g] for g in ("g1", "g2")], 1e-4
    )
