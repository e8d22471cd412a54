"""Agreement with other programs on outside data. The tolerances are those of the sources."""

import numpy as np
import pandas as pd
import pytest

from saestat import (
    BoundaryWarning,
    FayHerriot,
    TwoLevelModel,
    datasets,
    direct_estimates,
)
from tests.helpers.support import close, fit
from tests.reference.support import agree, expected, reference_data


def test_shipped_tables_are_the_published_ones():
    shipped = (datasets.load_milk(), *datasets.load_corn())
    for table, name in zip(shipped, ("milk", "corn", "corn_means"), strict=True):
        pd.testing.assert_frame_equal(table, reference_data(f"{name}.csv"))


def test_noisy_covariate():
    data = reference_data("noisy_covariate.csv")
    model = FayHerriot.from_formula("direct ~ x", data, sampling_var="var", exog_var={"x": "x_var"})
    agree(model.fit(), expected("noisy_covariate"), 1e-6)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("re_cov", ["unstructured", "diagonal"])
def test_schools(re_cov, method):
    values = expected("schools_two_level")[f"{re_cov}_{method}"]
    model = TwoLevelModel.from_formula(
        "math ~ ses + minority + school_ses + ses:school_ses",
        reference_data("schools.csv"),
        area="school",
        re_cov=re_cov,
        pop_means=reference_data("schools_means.csv"),
    )
    results = fit(model, method)
    assert results.converged
    assert results.singular == (re_cov == "unstructured")
    assert results.llf > values["llf"] - 1e-5
    agree(results, values, 1e-3)
    if results.singular:
        with pytest.warns(BoundaryWarning, match="singular"):
            model.fit(method)


@pytest.mark.parametrize(
    ("name", "file", "design"),
    [
        ("stratified", "api_sample.csv", {"strata": "stratum"}),
        ("clustered", "api_cluster_sample.csv", {"psu": "district"}),
    ],
)
def test_domain_means_of_r_survey(name, file, design):
    values = pd.DataFrame(expected("api_direct")[name]).set_index("county")
    ours = direct_estimates(
        reference_data(file), "api00", area="county", weights="weight", **design
    )
    close(ours["estimate"][values.index], values["estimate"], 1e-8)
    # R prints zero where a domain lies in one PSU.
    close(ours["se"][values.index], values["se"].where(values["se"] > 1e-9, np.nan), 1e-8)
