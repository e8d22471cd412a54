"""The Fay-Herriot interval for estimated sampling variances."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from saestat import FayHerriot
from saestat.survey._smoothing.fit import shrink_variances_eb
from saestat.survey._variance import variance_quality
from tests.helpers.support import close, fit, random_areas


def test_the_quality_of_a_variance_matches_its_quadratic_form():
    groups = [np.random.default_rng(0).lognormal(size=7), np.full(5, 3.0), np.array([1, 500.0])]
    codes = np.repeat([0, 1, 2], [7, 5, 2])
    found = variance_quality(np.concatenate(groups), codes, 3)
    for weights, own in zip(groups, found, strict=True):
        share, n = weights / weights.sum(), len(weights)
        scores = share[:, None] * (np.eye(n) - share)
        form = n / (n - 1) * scores.T @ scores
        trace, true = np.trace(form), share @ share
        close(own, [1 / true, trace / true, trace**2 / np.trace(form @ form)], rtol=1e-4)
    close(found[1], [5, 1, 4])


def test_moderation_recovers_the_prior_and_gives_exact_t_pivots():
    rng, m = np.random.default_rng(1), 20_000
    df = rng.integers(2, 12, m).astype(float)
    true = 3 * 8 / rng.chisquare(8, m) / (df + 1)
    quality = np.column_stack([df + 1, np.full(m, 0.8), df])
    (d,), (total,) = shrink_variances_eb((0.8 * true * rng.chisquare(df) / df)[None], quality)
    close(total - df, 8, rtol=0.1)
    assert (
        stats.kstest(stats.t.cdf(rng.normal(0, np.sqrt(true / d)), total), "uniform").pvalue > 0.01
    )


def fitted(frame, **options):
    options = {"sample_size": "n", "estimated_var": True, **options}
    return fit(FayHerriot.from_formula("y ~ x", frame, sampling_var="v", **options))


def interval(frame, **options):
    return fitted(frame, **options).conf_int(which="areas", method="t").to_numpy()


def areas(**keywords):
    frame = random_areas(3, **keywords)
    return frame.assign(n=3 + np.arange(len(frame)) % 9, v=frame["v"] ** 2)


def test_it_matches_a_dense_version():
    frame = areas(unsampled=2)
    own, everyone = frame[:-2], np.column_stack([np.ones(25), frame["x"]])
    x, y, n, df = everyone[:-2], own["y"].to_numpy(), own["n"].to_numpy(), own["n"].to_numpy() - 1
    unit = own["v"].to_numpy() * n
    logs = np.log(unit) - special.digamma(df / 2) + np.log(df / 2)
    excess = logs.var(ddof=1) - special.polygamma(1, df / 2).mean()
    prior_df = optimize.brentq(lambda k: special.polygamma(1, k / 2) - excess, 0.1, 1e6)
    prior = np.exp(logs.mean() + special.digamma(prior_df / 2) - np.log(prior_df / 2))
    d, df = (prior_df * prior + df * unit) / (prior_df + df) / n, prior_df + df

    def parts(a):
        cov = np.linalg.inv(x.T @ np.diag(1 / (a + d)) @ x)
        beta = cov @ x.T @ (y / (a + d))
        misfit = ((y - x @ beta) ** 2 / (a + d) + np.log(a + d)).sum() - np.linalg.slogdet(cov)[1]
        return misfit / 2 - np.log(a), beta, cov

    a = optimize.minimize_scalar(
        lambda a: parts(a)[0], bounds=(0.01, 30), options={"xatol": 1e-9}
    ).x
    _, beta, cov = parts(a)
    var_a = 1 / (((a + d) ** -2.0).sum() / 2 + a**-2)
    gamma, y, d, df = (np.r_[v, k, k] for v, k in ((a / (a + d), 0), (y, 0), (d, 0), (df, 1)))
    centre, b = gamma * y + (1 - gamma) * (everyone @ beta), 1 - gamma
    mse = a * b + b**2 * np.diag(everyone @ cov @ everyone.T) + 4 / df * a * gamma * b**2
    estimate = fitted(frame).predict().to_numpy()
    mse += (centre - estimate) ** 2
    close(fitted(frame).get_prediction(interval="t").mse, mse, rtol=1e-6)
    half = np.sqrt(mse) * stats.t.ppf(0.975, 2 * mse**2 / (b**4 * var_a + 2 * gamma**4 * d**2 / df))
    close(interval(frame), np.column_stack([estimate - half, estimate + half]), rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_it_does_not_depend_on_units(scale):
    frame = areas()
    scaled = frame.assign(y=frame["y"] * scale, v=frame["v"] * scale**2)
    close(interval(scaled), scale * interval(frame))


def test_it_serves_exact_areas_known_variances_and_three_areas():
    frame = areas()
    frame.loc[0, "v"] = 0
    ends = interval(frame, zero_var="exact")
    close(ends[0], frame.loc[0, "y"])
    for own in (ends[1:], interval(frame[1:], estimated_var=False), interval(frame[1:4])):
        assert np.isfinite(own).all() and (own[:, 0] < own[:, 1]).all()
