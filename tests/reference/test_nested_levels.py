"""Two nested levels against lme4 and metafor."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from saestat._mixed.fit import MixedLikelihood
from saestat._mixed.mse import Targets, blup, mse_terms
from saestat._mixed.nested import Nested
from saestat._numerics.profile_likelihood import Within
from saestat.unit._linear.sufficient_stats import UnitDesign
from tests.helpers.support import close
from tests.reference.support import expected, reference_data


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_two_fold_of_lme4(method):
    values, schools = expected("twofold")[method], reference_data("api_population.csv.gz")
    x = np.column_stack([np.ones(len(schools)), schools[["meals", "ell", "high", "middle"]]])
    codes = schools.groupby(["county", "district"]).ngroup().to_numpy()
    units = UnitDesign(x, codes)
    layout, sums = units.layout, units.reduce(schools["api00"].to_numpy(float)[None])
    tree = Nested(1 / layout.n, [pd.factorize(schools["county"].groupby(codes).first())[0]])
    within = Within(layout.within, sums.within[0], sums.rss[0], layout.nobs)
    likelihood = MixedLikelihood(tree, layout.mean_x, sums.mean[0], method, within)
    fit = likelihood.maximise()
    llf = likelihood.loglike(likelihood.gls(fit.theta[0])) - np.log(layout.n).sum() / 2
    close(llf, values["llf"], 0, 1e-6)
    close(fit.beta[0], values["params"], 1e-6)
    levels = [values[level]["sigma2"] for level in ("cluster_level", "area_level")]
    close(fit.theta[0] * fit.scale[0], levels, 1e-3)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_sub_areas_of_metafor(method):
    values, table = expected("subarea")[method], reference_data("district_scores.csv")
    x, y = np.column_stack([np.ones(len(table)), table["x"]]), table["direct"].to_numpy()
    tree = Nested(table["var"].to_numpy(), [pd.factorize(table["area"])[0]])
    likelihood = MixedLikelihood(tree, x, y, method)
    fit, targets = likelihood.maximise(), Targets(x, [sparse.csr_array(np.eye(210)), *tree.members])
    theta, beta = fit.theta[0], fit.beta[0]
    close(theta, [values["sigma2_sub"], values["sigma2_area"]], 1e-5)
    close(blup(tree.at(theta), targets, beta, y - x @ beta), values["estimate"], 1e-5)
    terms = mse_terms(tree, targets, x, fit, likelihood.moments(theta))
    close([terms["g1"], terms["g2"]], [values["dense"]["g1"], values["dense"]["g2"]], 1e-5)
