"""The sub-area model against dense matrices."""

import numpy as np
import pandas as pd
import pytest

from saestat import DataWarning, FayHerriot, InputError
from tests.helpers.support import close, fit, random_areas
from tests.levels.support import averaging, example

AREAS = random_areas(0, 40, unsampled=7).assign(region=np.arange(40) // 5)
AREAS["y"] += np.random.default_rng(0).normal(size=8)[AREAS["region"]]
S, X = AREAS["y"].notna().to_numpy(), np.column_stack([np.ones(40), AREAS["x"]])


def model(data=AREAS, **keywords):
    keywords = {"sampling_var": "v", "region": "region", "pop_size": "size"} | keywords
    return FayHerriot.from_formula("y ~ x", data, area="area", **keywords)


def dense(results):
    """The weights of the BLUP on the direct estimates, and the covariance of (truth, errors)."""
    same = np.equal.outer(*[AREAS["region"].to_numpy()] * 2)
    g, d = results.sigma2_v * np.eye(40) + results.sigma2_region * same, np.diag(AREAS["v"][S])
    inverse = np.linalg.inv(g[S][:, S] + d)
    weights = g[:, S] @ inverse
    to_beta = np.linalg.solve(X[S].T @ inverse @ X[S], X[S].T @ inverse)

    def mse(on_y, on_truth):
        gap = on_y @ np.eye(40)[S] - on_truth
        return np.diag(gap @ g @ gap.T + on_y @ d @ on_y.T)

    return weights + (X - weights @ X[S]) @ to_beta, X @ to_beta, mse


def test_areas_in_sampled_and_unsampled_regions():
    results = model().fit()
    weights, synthetic, mse = dense(results)
    close(results.predict(), weights @ AREAS["y"][S])
    close(results.mse_components()[["g1", "g2"]].sum(axis=1), mse(weights, np.eye(40)))
    close(results.mse(which="synthetic"), mse(synthetic, np.eye(40)))
    close(results.fittedvalues, results.predict()[S])
    close(results.predict(AREAS[30:].assign(area=np.arange(31, 41))), results.predict()[30:])


def test_regions_and_benchmarks_count_the_shared_effect():
    results = model().fit()
    weights, _, mse = dense(results)
    shares = averaging(AREAS, "region") * AREAS["size"].to_numpy()
    shares /= shares.sum(axis=1, keepdims=True)
    close(results.predict(level="region"), shares @ results.predict())
    terms = results._results._prediction({"level": "region"}).predictor.components()
    close(terms["g1"] + terms["g2"], mse(shares @ weights, shares))
    # What the formulas for sums add to the MSE at known variances is the areas' own g3 and bias.
    extra = results.mse() - mse(weights, np.eye(40))
    close(
        results.aggregate("region").se_mean ** 2, mse(shares @ weights, shares) + shares**2 @ extra
    )
    w = (AREAS["size"] * S / AREAS["size"][S].sum()).to_numpy()
    with pytest.warns(UserWarning, match="do not cover"):
        benchmarked = results.benchmark().se_mean ** 2
    close(benchmarked[S], (mse(weights + w[S] - w @ weights, np.eye(40)) + extra)[S])
    with pytest.warns(DataWarning, match="plain average"):
        plain = model(pop_size=None).fit().predict(level="region")
    close(plain, averaging(AREAS, "region") @ results.predict())


def test_a_transformation_is_the_model_of_the_logs():
    logs = AREAS.assign(y=AREAS["y"] / 20, v=AREAS["v"] / 400)
    levels = logs.assign(y=np.exp(logs["y"]), v=logs["v"] * np.exp(2 * logs["y"]))
    linear, results = model(logs).fit(), model(levels, transformation="log").fit("areml")
    close(results.predict(), np.exp(linear.predict() + linear.mse_components()["g1"] / 2), 1e-6)
    close(results.conf_int(which="areas"), np.exp(linear.conf_int(which="areas")), 1e-5)
    table = results.get_prediction(level="region", n_boot=3, rng=0).summary_frame()
    close(table["estimate"], results.aggregate("region", n_boot=2, rng=0).predicted_mean)


def test_an_exact_estimate_stands():
    results = model(AREAS.assign(v=AREAS["v"].mask(AREAS.index == 3, 0)), zero_var="exact").fit()
    row = results.get_prediction().summary_frame().iloc[3]
    close(row[["estimate", "ci_lower", "ci_upper", "se"]], [*[AREAS["y"][3]] * 3, 0], 0)


def test_area_effects_are_tested_with_the_regions_fixed():
    fixed = FayHerriot.from_formula("y ~ x + C(region)", AREAS[S], sampling_var="v")
    close(model().fit().test_area_effects(), fit(fixed).test_area_effects(), 1e-5)


def test_from_survey_takes_the_regions_of_its_covariates():
    sample, census = example()
    means = census.groupby("area")[["x", "region"]].mean()
    keywords = {"area": "area", "covariates": means, "weights": "w", "region": "region"}
    results = FayHerriot.from_survey("y ~ x", sample, smooth="pooled", **keywords).fit()
    table = results.get_prediction().summary_frame().join(means)
    again = FayHerriot.from_formula("direct ~ x", table, sampling_se="direct_se", region="region")
    close(results.predict(), again.fit().predict(), 1e-6)
    with pytest.raises(InputError, match="give smooth="):
        FayHerriot.from_survey("y ~ x", sample[sample["area"] > 2], **keywords)


def test_what_does_not_apply_is_refused():
    for call in (
        lambda: model(region="area"),
        lambda: model(region=np.ones(40)),
        lambda: model(region=pd.Series([1, 2, np.nan, 3] * 10)),
        lambda: model(exog_var={"x": np.full(40, 0.1)}),
        lambda: model().fit("hb"),
        lambda: model().fit(self_benchmark="wfq", weights="size"),
        lambda: model().fit().predict(level="cluster"),
        lambda: model(region=None).fit().predict(level="region"),
    ):
        with pytest.raises(InputError):
            call()
