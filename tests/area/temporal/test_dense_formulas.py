"""The temporal model against dense matrices."""

import numpy as np
import pandas as pd
import pytest

from tests.area.spatial.support import random_map, standardised
from tests.area.temporal.support import model, random_panel
from tests.helpers.support import close
from tests.mixed.dense_blup import assert_agree, dense_blup

M = 25
LINKS = random_map(3, M, islands=1)[1].set_axis(range(1, M + 1)).set_axis(range(1, M + 1), axis=1)


@pytest.fixture(scope="module")
def data():
    """A skipped year, absent rows, missed estimates, an unsampled area and a forecast; shuffled."""
    frame = random_panel(2, M, 8, area_var=4, time_var=3, rho=0.5, corr=0.3)
    frame = frame[(frame["period"] != 2013) & (frame.index % 41 != 8)].copy()
    frame.loc[(frame.index % 13 == 0) | (frame["area"] == 7) | (frame["period"] == 2018), "y"] = (
        None
    )
    return frame.sample(frac=1, random_state=0)


def dense(data, results, time_effects="ar1", spatial=False, corr=(0.3, 0.1)):
    area, t = data["area"].to_numpy() - 1, data["period"].to_numpy() - 2011
    same, lag = area[:, None] == area, np.abs(t[:, None] - t)

    def covariance(values):
        root = np.eye(M) - (values[1] * standardised(LINKS) if spatial else 0)
        between = values[0] * np.linalg.inv(root.T @ root)[np.ix_(area, area)]
        if time_effects == "ar1":
            return between + same * values[-2] * values[-1] ** lag / (1 - values[-1] ** 2)
        shape = np.minimum.outer(t, t) + 1 if time_effects == "random_walk" else lag == 0
        return between + same * values[-1] * shape

    sd = np.sqrt(data["v"].to_numpy())
    errors = same * np.outer(sd, sd) * np.r_[1, corr, np.zeros(8)][lag]
    values = results.variance_components["estimate"].to_numpy()
    x, y = np.c_[np.ones(len(data)), data["x"]], data["y"].to_numpy()
    return dense_blup(covariance, values, errors, x, y, results.method), errors


@pytest.mark.parametrize(
    ("time_effects", "spatial", "method"),
    [
        ("ar1", False, "reml"),
        ("ar1", False, "ml"),
        ("ar1", True, "reml"),
        ("random_walk", False, "reml"),
        ("independent", True, "ml"),
    ],
)
def test_fit_and_mse(data, time_effects, spatial, method):
    keywords = {"time_effects": time_effects, "neighbours": LINKS if spatial else None}
    results = model(data, sampling_corr=[0.3, 0.1], **keywords).fit(method)
    assert results.predict().index.tolist() == list(zip(data["area"], data["period"], strict=True))
    assert_agree(results, dense(data, results, time_effects, spatial)[0], close)


@pytest.fixture(scope="module", params=[False, True])
def fitted(data, request):
    neighbours = LINKS if request.param else None
    results = model(data, sampling_corr=[0.3, 0.1], neighbours=neighbours).fit()
    return results, *dense(data, results, spatial=request.param)


def test_changes_and_averages_count_the_covariances(data, fitted):
    results, exact, errors = fitted
    period, y = data["period"].to_numpy(), data["y"].to_numpy()
    with pytest.warns(UserWarning, match="left out"):
        pairs = [
            (results.change(2016, 2014), (period == 2014) - 1.0 * (period == 2016)),
            (results.change(2017, 2018), (period == 2018) - 1.0 * (period == 2017)),
            (results.average([2011, 2012, 2015]), np.isin(period, [2011, 2012, 2015]) / 3),
        ]
    for estimates, weights in pairs:
        table = estimates.summary_frame()
        rows = (table.index.to_numpy()[:, None] == data["area"].to_numpy()) * weights
        close(table["estimate"], rows @ exact.estimate)
        close(table["mse"], np.diag(rows @ (exact.g1 + exact.g2 + 2 * exact.g3) @ rows.T), 1e-6)
        direct = np.where((rows != 0) @ np.isnan(y), np.nan, rows @ np.nan_to_num(y))
        close(table["direct"], direct)
        close(table["direct_se"], np.sqrt(np.diag(rows @ errors @ rows.T)) + 0 * direct)
        assert (table["ci_upper"] - table["estimate"] >= 1.959 * table["se"]).all()


@pytest.mark.parametrize("by", ["period", "region", "area"])
def test_sums_count_the_covariances(data, fitted, by):
    results, exact, errors = fitted
    table = results.aggregate(by, "size").summary_frame()
    rows = (table.index.to_numpy()[:, None] == data[by].to_numpy()) * data["size"].to_numpy()
    rows = rows / rows.sum(axis=1, keepdims=True)
    cov = exact.g1 + exact.g2 + 2 * np.diag(np.diag(exact.g3))
    close(table["mse"], np.diag(rows @ cov @ rows.T), 1e-6)
    close(table["direct_se"], np.sqrt(np.diag(rows @ errors @ rows.T)) + 0 * table["direct"])


@pytest.mark.filterwarnings("ignore:The direct estimates do not cover")
@pytest.mark.parametrize("by", ["period", "region"])
def test_benchmarking(data, fitted, by):
    results, exact, errors = fitted
    sampled, own = data["y"].notna().to_numpy(), np.diag(exact.g3)
    weights = (data[by].to_numpy()[:, None] == data[by].to_numpy()) * data["size"].to_numpy()
    shares = (weights * sampled)[:, sampled] * sampled[:, None]
    shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)
    on_y = exact.weights + shares @ (np.eye(sampled.sum()) - exact.weights[sampled])
    on_truth = on_y @ np.eye(len(data))[sampled] - np.eye(len(data))
    cov = on_truth @ exact.sigma @ on_truth.T + on_y @ errors[np.ix_(sampled, sampled)] @ on_y.T
    moved = results.benchmark("size", by=by)
    close(moved.predicted_mean, on_y @ data["y"][sampled])
    close(moved.mse, np.diag(cov) + 2 * own, 1e-6)

    target = results.aggregate(by, "size").predicted_mean
    left = np.eye(len(data)) - weights / weights.sum(axis=1, keepdims=True)
    cov = left @ (exact.g1 + exact.g2 + 2 * np.diag(own)) @ left.T
    close(results.benchmark("size", target, by=by, target_var=0).mse, np.diag(cov), 1e-6)


def test_a_forecast_and_a_new_area_need_no_refit(data):
    known = data[(data["period"] < 2018) & (data["area"] != 7)]
    whole, part = model(data).fit(), model(known).fit()
    table = data.drop(columns=["y", "v"])
    pd.testing.assert_frame_equal(
        part.get_prediction(table).summary_frame(),
        whole.get_prediction().summary_frame(),
        rtol=1e-5,
    )


def test_caic_counts_the_derivatives_of_the_estimates():
    data = random_panel(0, 12, 3, area_var=3, time_var=3)
    fit = lambda frame: model(frame, time_effects="independent").fit()
    results = fit(data)
    moved = [
        fit(data.assign(y=data["y"] + 0.01 * e)).predict().iloc[k] for k, e in enumerate(np.eye(36))
    ]
    deviance = (np.log(2 * np.pi * data["v"]) + results.resid**2 / data["v"]).sum()
    close((results.caic - deviance) / 2, (moved - results.predict()).sum() / 0.01, 0.01)
