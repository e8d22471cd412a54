"""Fay-Herriot with awkward input, and options that cannot apply."""

import numpy as np
import pandas as pd
import pytest

from saestat import DataWarning, InputError
from tests.area.fay_herriot.support import arrays, model
from tests.helpers import dense
from tests.helpers.support import close, random_areas


@pytest.mark.parametrize("zero", [0.0, 1e-28])
def test_zero_sampling_variances(zero):
    data = random_areas(1)
    data.loc[2, "v"] = zero
    with pytest.raises(InputError, match="area 3.*smooth_variances.*'unsampled'.*'exact'"):
        model(data)
    ignored = model(data, zero_var="unsampled").fit()
    close(ignored.mse(), model(data.assign(y=data["y"].mask(data.index == 2))).fit().mse())
    y, x, d = arrays(data)
    for method in ("reml", "ml"):
        exact = model(data, zero_var="exact").fit(method)
        close(exact.predict()[3], y[2], 1e-14)
        assert exact.mse()[3] == 0
        likelihood = lambda a: dense.loglike(y, x, np.diag(a + d), method == "reml")  # noqa: B023
        close(exact.sigma2_v, dense.best_on_grid(likelihood, np.geomspace(0.05, 20, 40)), 1e-5)


def test_an_estimate_without_a_variance_is_unsampled():
    data = random_areas(1)
    data.loc[4, "v"] = np.nan
    with pytest.warns(DataWarning, match="area 5.*unsampled"):
        table = model(data).fit().get_prediction().summary_frame()
    assert table.index[~table["sampled"]].tolist() == [5]
    with pytest.raises(InputError, match="area 5"):
        model(data, missing="raise")


def test_row_numbers_of_a_new_table_are_not_taken_for_areas():
    data = random_areas(1)
    results = model(data, area=None).fit()
    close(results.predict(data.iloc[3:6]), results.predict()[3:6])
    with pytest.warns(DataWarning, match="count as those areas"):
        model(data, "y ~ 1", area=None).fit().predict(pd.DataFrame({"name": ["new", "newer"]}))
    with pytest.warns(DataWarning, match="new, unsampled"):
        new = results.predict(pd.DataFrame({"x": [1.0, 2.0]}))
    close(new, results.params["Intercept"] + results.params["x"] * np.array([1, 2]))


@pytest.mark.parametrize(
    "keywords",
    [
        {"sampling_se": "v"},
        {"sampling_var": None},
        {"estimated_var": True},
        {"effective_size": "size"},
        {"back_transform": "naive"},
        {"zero_var": "drop"},
        {"transformation": "sqrt"},
        {"transformation": "log", "exog_var": {"x": "v"}},
        {"exog_var": {"z": "v"}},
    ],
)
def test_model_options_that_cannot_apply(keywords):
    with pytest.raises(InputError):
        model(random_areas(1), **keywords)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: m.fit(pretest_alpha=0.1),
        lambda m: m.fit(weights="size"),
        lambda m: m.fit(self_benchmark="wfq"),
        lambda m: m.fit("obp", self_benchmark="yrh", weights="size"),
        lambda m: m.fit("henderson"),
        lambda m: m.fit("ml").mse(method="pretest"),
        lambda m: m.fit("reml_aml").mse(method="conditional"),
        lambda m: m.fit("hb").mse(method="jackknife"),
        lambda m: m.fit().mse(pretest_alpha=0.1),
        lambda m: m.fit().mse(which="direct", method="bootstrap"),
        lambda m: m.fit().get_prediction(mse="conditional"),
        lambda m: m.fit().predict(which="greg"),
        lambda m: m.fit().predict(total=True),
        lambda m: m.fit().test_area_effects(n_boot=10),
    ],
)
def test_calls_that_cannot_apply(call):
    with pytest.raises(InputError):
        call(model(random_areas(1)))
