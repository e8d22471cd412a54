"""Two nested levels against lme4 and metafor."""

import pandas as pd
import pytest

from saestat import FayHerriot, NestedErrorEBLUP
from tests.helpers.support import close
from tests.reference.support import expected, reference_data


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_two_fold_of_lme4(method):
    values, schools = expected("twofold")[method], reference_data("api_population.csv.gz")
    formula = "api00 ~ meals + ell + high + middle"
    model = NestedErrorEBLUP.from_formula(formula, schools, area="county", cluster="district")
    results, clusters, areas = model.fit(method), values["cluster_level"], values["area_level"]
    close(results.llf, values["llf"], 0, 1e-6)
    close(results.params, values["params"], 1e-6)
    close(results.cov_params(), values["cov_params"], 1e-3)
    variances = [clusters["sigma2"], areas["sigma2"], values["sigma2_e"]]
    close([results.sigma2_cluster, results.sigma2_v, results.sigma2_e], variances, 1e-3)
    close(results.random_effects[list(map(int, areas["label"]))], areas["blup"], 0, 1e-3)
    labels = [tuple(map(int, label.split(":")[::-1])) for label in clusters["label"]]
    close(results.cluster_effects[pd.MultiIndex.from_tuples(labels)], clusters["blup"], 0, 1e-3)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_sub_areas_of_metafor(method):
    values, table = expected("subarea")[method], reference_data("district_scores.csv")
    model = FayHerriot.from_formula(
        "direct ~ x", table, sampling_var="var", area=["area", "sub"], region="area"
    )
    results, variances = model.fit(method), [values["sigma2_sub"], values["sigma2_area"]]
    close([results.sigma2_v, results.sigma2_region], variances, 1e-5)
    for name in ("params", "bse", "llf"):
        close(getattr(results, name), values[name], 1e-5)
    close(results.predict(), values["estimate"], 1e-5)
    close(results.region_effects, values["area_blup"], 1e-5, 1e-5)
    close(
        results.mse_components()[["g1", "g2"]].T, [values["dense"][g] for g in ("g1", "g2")], 1e-5
    )
