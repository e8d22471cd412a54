"""The integrated interval against dense versions, and what holds for every interval."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

from saestat import FayHerriot, InputError, NestedErrorEBLUP, SaestatWarning
from saestat._numerics.variance_rule import variance_rule
from tests.helpers.cases import make
from tests.helpers.support import close, fit, ignoring, random_areas, random_units

ANALYTIC = ["FayHerriot", "SpatialFayHerriot", "NestedErrorEBLUP", "PseudoEBLUP", "TwoLevelModel"]
RESAMPLED = ["EBP", "RobustEBLUP", "MQuantile", "SplineEBLUP"]


def fay_herriot(frame, method="reml", **keywords):
    return fit(FayHerriot.from_formula("y ~ x", frame, sampling_var="v", **keywords), method)


def half(estimates, alpha=0.05):
    ends = estimates.conf_int(alpha).to_numpy()
    return (ends[:, 1] - ends[:, 0]) / 2


def dense_half(estimate, y, x, z, noise, target_x, target_z, typical, known_scale):
    """Half the interval about `estimate` that holds 95% of the posterior, on a fine grid."""
    rows, df = [], 1e9 if known_scale else len(y) - x.shape[1]
    for root in np.sinh(np.arange(0.005, 4, 0.01)):
        a = typical * root**2
        precision = np.linalg.inv(a * z @ z.T + np.diag(noise))
        cov = np.linalg.inv(x.T @ precision @ x)
        beta = cov @ x.T @ precision @ y
        rss, gain = (y - x @ beta) @ precision @ (y - x @ beta), a * target_z @ z.T @ precision
        loading = target_x - gain @ x
        mse = np.diag(a * (target_z - gain @ z) @ target_z.T + loading @ cov @ loading.T)
        fitness = np.linalg.slogdet(precision)[1] + np.linalg.slogdet(cov)[1]
        fitness -= rss if known_scale else df * np.log(rss)
        shift = target_x @ beta + gain @ (y - x @ beta) - estimate
        sd = np.sqrt(mse if known_scale else mse * rss / df)
        rows.append((fitness / 2 + np.log(root / np.hypot(1, root)), shift, sd))
    density, shift, sd = map(np.array, zip(*rows, strict=True))

    def held(h, i):
        ends = special.stdtr(df, (np.array([[-h], [h]]) - shift[:, i]) / sd[:, i])
        return special.softmax(density) @ (ends[1] - ends[0]) - 0.95

    return np.array([optimize.brentq(held, 0, 99, (i,), xtol=1e-4) for i in range(len(estimate))])


def assert_matches(estimates, *dense):
    exact = dense_half(estimates.predicted_mean.to_numpy(), *dense)
    normal = stats.norm.ppf(0.975) * estimates.se_mean.to_numpy()
    assert (exact > 1.1 * normal).any()
    close(half(estimates), np.maximum(exact, normal), rtol=0.04)


@pytest.mark.parametrize("a", [0.0, 1.0])
def test_fay_herriot_and_its_sums_match_the_dense_posterior(a):
    frame = random_areas(1, 14, a=a, unsampled=3)
    results, sampled = fay_herriot(frame), frame["y"].notna().to_numpy()
    x, z, d = np.c_[np.ones(14), frame["x"]], np.eye(14), frame["v"][sampled]
    sample = frame["y"][sampled].to_numpy(), x[sampled], z[sampled], d
    assert_matches(results.get_prediction(), *sample, x, z, d.median(), True)
    region, weights = np.arange(14) // 5, 1.0 + np.arange(14)
    shares = (region == np.arange(3)[:, None]) * weights
    shares /= shares.sum(axis=1, keepdims=True)
    sums = results.aggregate(region, weights)
    assert_matches(sums, *sample, shares @ x, shares, d.median(), True)


@pytest.mark.parametrize("sd_v", [0.0, 1.0])
def test_nested_error_matches_the_dense_posterior(sd_v):
    units, means = random_units(2, 9, unsampled=2, sd_v=sd_v)
    results = fit(NestedErrorEBLUP.from_formula("y ~ x", units, area="area", pop_means=means))
    z = 1.0 * (units["area"].to_numpy()[:, None] == means["area"].to_numpy())
    x, target = (np.c_[np.ones(len(frame)), frame["x"]] for frame in (units, means))
    typical = np.median(1 / units["area"].value_counts())
    sample = units["y"].to_numpy(), x, z, np.ones(len(x))
    assert_matches(results.get_prediction(), *sample, target, np.eye(len(target)), typical, False)


@pytest.mark.parametrize("m", [3, 4, 6, 12])
def test_without_sampling_error_it_is_the_prediction_interval_of_least_squares(m):
    frame = random_areas(0, m + 1, unsampled=1).assign(v=lambda f: f["v"] * 1e-8)
    x, y = np.c_[np.ones(m + 1), frame["x"]], frame["y"][:m]
    variance = np.linalg.lstsq(x[:m], y, rcond=None)[1][0] / (m - 2)
    variance *= 1 + x[m] @ np.linalg.inv(x[:m].T @ x[:m]) @ x[m]
    exact = stats.t.ppf(0.975, m - 2) * np.sqrt(variance)
    close(half(fay_herriot(frame).get_prediction())[m], exact, rtol=0.01)


@pytest.mark.parametrize("df", [4, 40, 4000])
def test_the_rule_integrates_a_known_posterior(df):
    def loglike(a):
        return -df / 2 * (np.log(a + 1) + 3 / (a + 1))

    nodes, weights = variance_rule(loglike, np.array([2.0]), np.array([1.0]))
    # 3 df / (a + 1) is chi-square, cut off at a = 0.
    exact = stats.chi2.cdf(3 * df, df + 2) / stats.chi2.cdf(3 * df, df) / 3
    close(weights[0] @ (1 / (nodes[0] + 1)), exact, rtol=3e-3)
    assert (nodes[0, 0], weights[0, 0]) == (2, 0)


@pytest.mark.parametrize(("m", "excess"), [(30, 0.25), (300, 0.02), (20_000, 1e-8)])
def test_it_tends_to_the_normal_interval(m, excess):
    results = fay_herriot(random_areas(0, m, a=2.0, unsampled=2))
    ratio = half(results.get_prediction()) / half(results.get_prediction(interval="normal"))
    assert 1 - 1e-12 < ratio.min() <= ratio.max() < 1 + excess


@pytest.mark.parametrize("name", ANALYTIC + RESAMPLED)
def test_every_family_widens_its_unsampled_areas_and_says_so(name):
    case = make(name, m=8)
    results, keywords = case.fit(), case.mse_keywords()
    with ignoring(SaestatWarning):
        default = results.get_prediction(**keywords)
        normal = results.get_prediction(interval="normal", **keywords)
    pd.testing.assert_series_equal(default.mse, normal.mse)
    assert (half(default)[-2:] > 1.03 * half(normal)[-2:]).all()
    assert "95%, integrated" in default.summary().as_text()


@pytest.mark.parametrize("name", ANALYTIC)
def test_it_needs_no_records_and_regions_of_one_area_repeat_it(name):
    results = make(name, m=8).fit()
    before = results.conf_int(which="areas")
    results.remove_data()
    close(results.conf_int(which="areas"), before)
    alone = results.aggregate(np.arange(len(before)), np.ones(len(before)))
    close(alone.conf_int(), before)


def test_benchmarks_take_either_interval():
    results, weights = fay_herriot(random_areas(1, 14, a=0.0, unsampled=3)), np.ones(14)
    target = {"target": results.predict().mean(), "target_var": 0}
    default = results.benchmark(weights, **target)
    normal = results.benchmark(weights, interval="normal", **target)
    close(half(normal), stats.norm.ppf(0.975) * default.se_mean)
    assert (half(default)[-3:] > 1.3 * half(normal)[-3:]).all()
    exact = results.benchmark(weights, results.predict(), by=results.predict().index, target_var=0)
    close(half(exact), 0, atol=1e-6)
    with pytest.raises(InputError, match="interval"):
        results.aggregate(weights=weights, interval="bootstrap")


def test_ready_mses_give_the_normal_interval_unless_another_is_named():
    results = fay_herriot(random_areas(1, 14, unsampled=3))
    mse = 4 * results.mse()
    close(half(results.get_prediction(mse=mse)), stats.norm.ppf(0.975) * np.sqrt(mse))
    assert (half(results.get_prediction(mse=mse, interval="integrated")) > 1.96 * mse**0.5).all()
    with pytest.raises(InputError, match="normal"):
        results.get_prediction(which="direct", interval="integrated")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 999),
    method=st.sampled_from(["reml", "pr", "pt", "obp", "hb"]),
    transformation=st.sampled_from([None, "log", "logit", "arcsine"]),
    interval=st.sampled_from([None, "normal", "t", "bootstrap"]),
    alpha=st.sampled_from([0.05, 0.5, 0.99]),
)
def test_an_estimate_never_lies_outside_its_interval(seed, method, transformation, interval, alpha):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"x": rng.normal(size=12), "y": rng.beta(1, 6, 12), "n": 2})
    frame["v"] = 0.1 * frame["y"] ** 2 * rng.chisquare(1, 12)
    keywords = {"transformation": transformation, "sample_size": "n", "estimated_var": True}
    drawn = {"n_boot": 40, "rng": 0} if interval == "bootstrap" else {}
    with ignoring(SaestatWarning):
        estimates = fay_herriot(frame, method, **keywords).get_prediction(
            interval=interval, **drawn
        )
        table = estimates.summary_frame(alpha)
    assert table["estimate"].between(table["ci_lower"], table["ci_upper"]).all()
