"""The unit-level fits and MSE formulas, against dense versions on unbalanced designs."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from saestat import (
    InferenceWarning,
    NestedErrorEBLUP,
    PseudoEBLUP,
    TwoLevelModel,
    datasets,
    direct_estimates,
)
from tests.helpers import dense
from tests.helpers.support import close, fit, random_units
from tests.unit.linear.support import FORMULA, design

VARIANTS = {
    "nested": (NestedErrorEBLUP, {}),
    "unequal": (NestedErrorEBLUP, {"error_var": "k2"}),
    "unstructured": (TwoLevelModel, {"weights": "w"}),
    "diagonal": (TwoLevelModel, {"re_cov": "diagonal"}),
}


class Setting:
    def __init__(self, variant, method, seed, finite=True):
        cls, keywords = VARIANTS[variant]
        self.q = 2 if cls is TwoLevelModel else 1
        self.units, self.means = random_units(seed, 12, slope=self.q - 1, unsampled=2)
        keywords = keywords | {
            "area": "area",
            "pop_means": self.means,
            "pop_size": "N",
            "fpc": finite,
        }
        self.results = fit(cls.from_formula(FORMULA, self.units, **keywords), method)
        x, k2 = design(self.units), self.units["k2"] if variant == "unequal" else None
        self.dense = dense.Mixed(self.units["y"], x, x[:, : self.q], self.units["area"] - 1, 14, k2)
        self.at = self.results.cov_re.to_numpy(), self.results.sigma2_e
        self.entries = [(k, k) for k in range(self.q)] + [(0, 1)] * (variant == "unstructured")
        self.size = self.means["N"].to_numpy(float) if finite else None
        self.x = design(self.means)
        self.own = self.dense.member.T / self.size[:, None] if finite else 0 * self.dense.member.T
        self.rest = self.x - self.own @ x
        self.k2 = 1.5 if variant == "unequal" else 1.0

    def mse(self, weights):
        return np.diag(
            self.dense.error_cov(*self.at, weights, self.x[:, : self.q], self.size, self.k2)
        )

    def eblup(self):
        return self.own + self.dense.blup_weights(*self.at, self.rest, self.rest[:, : self.q])


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_likelihood_is_the_dense_maximum(variant, method):
    s = Setting(variant, method, 1)
    close(s.results.llf, s.dense.loglike(*s.at, method == "reml"), 1e-10)

    def deviance(theta):
        factor = np.zeros((s.q, s.q))
        factor[tuple(np.transpose(s.entries)[::-1])] = theta[:-1]
        return -s.dense.loglike(factor @ factor.T, theta[-1] ** 2, method == "reml")

    assert s.results.llf > -optimize.minimize(deviance, np.ones(len(s.entries) + 1)).fun - 1e-7
    to_beta, to_v = s.dense.maps(*s.at)
    close(s.results.params, to_beta @ s.dense.y)
    close(s.results.cov_params(), to_beta @ s.dense.v(*s.at) @ to_beta.T, 1e-6)
    effects = to_v @ (s.dense.y - s.dense.x @ s.results.params)
    close(np.ravel(s.results.random_effects), effects, atol=1e-10)
    close(s.results.fittedvalues, s.dense.x @ s.results.params + s.dense.z @ effects)


@pytest.mark.parametrize("finite", [True, False])
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_eblup_and_mse_match_dense_formulas(variant, method, finite):
    s = Setting(variant, method, 2, finite)
    close(s.results.predict(), s.eblup() @ s.dense.y)
    g3, bias, cov = s.dense.estimation_terms(*s.at, s.rest[:, : s.q], s.entries, method == "reml")
    bias[12:] = 0
    close(s.results.mse_components()["g3"], g3, 1e-5)
    close(s.results.mse(), s.mse(s.eblup()) + 2 * g3 - bias, 1e-5)
    close(s.results.variance_components["se"], np.sqrt(np.diag(cov)), 1e-6)


@pytest.mark.parametrize("finite", [True, False])
@pytest.mark.parametrize("variant", VARIANTS)
def test_synthetic_direct_and_gregs_match_dense_formulas(variant, finite):
    s = Setting(variant, "reml", 3, finite)
    results, x, y = s.results, s.dense.x, s.dense.y
    to_beta, to_v = s.dense.maps(*s.at)
    close(results.predict(which="synthetic"), s.x @ to_beta @ y)
    close(results.mse(which="synthetic"), s.mse(s.x @ to_beta))

    w = s.units["w"].to_numpy() if variant == "unstructured" else np.ones(len(y))
    direct = s.dense.member.T * w
    direct /= np.maximum(direct.sum(axis=1, keepdims=True), 1e-300)
    gap = s.x - direct @ x
    ols = np.linalg.solve((x.T * w) @ x, (x.T * w) @ y)
    own = (gap[:, : s.q, None] * to_v.reshape(14, s.q, -1)).sum(axis=1)
    new = direct @ y + gap @ results.params + own @ (y - x @ results.params)
    for which, estimate, weights in (
        ("greg", direct @ y + gap @ ols, direct),
        ("new_greg", new, direct + own),
    ):
        close(results.predict(which=which)[:12], estimate[:12])
        close(results.mse(which=which)[:12], s.mse(weights)[:12])
        assert results.predict(which=which)[12:].isna().all()
    table = direct_estimates(s.units, "y", area="area", weights=w)
    close(results.predict(which="direct")[:12], table["estimate"])
    left = 1 - table["n"] / s.size[:12] if finite and variant != "unstructured" else 1
    close(results.mse(which="direct")[:12], table["var"] * left)


@pytest.mark.parametrize("variant", VARIANTS)
def test_sums_of_areas_match_dense_covariances(variant):
    s = Setting(variant, "reml", 4)
    results, weights = s.results, s.eblup()
    cov = s.dense.error_cov(*s.at, weights, s.x[:, : s.q], s.size, s.k2)
    cov += np.diag(results.mse() - np.diag(cov))
    shares = pd.get_dummies(s.means["region"]).to_numpy().T * s.size
    shares /= shares.sum(axis=1, keepdims=True)
    regions = results.aggregate("region")
    close(regions.predicted_mean, shares @ results.predict())
    close(regions.mse, np.diag(shares @ cov @ shares.T))

    w = s.units["w"].to_numpy() if variant == "unstructured" else 1.0
    direct = (s.dense.member.T * w)[:12]
    share = s.size[:12] / s.size[:12].sum()
    gap = share @ (direct / direct.sum(axis=1, keepdims=True) - weights[:12])
    with pytest.warns(InferenceWarning, match="13, 14"):
        moved = results.benchmark()
    close(moved.predicted_mean, results.predict() + np.r_[[gap @ s.dense.y] * 12, 0, 0])
    extra = s.mse(weights + gap) - s.mse(weights) + (gap @ s.dense.x @ results.params) ** 2
    close(moved.mse, results.mse() + np.r_[extra[:12], 0, 0])


@pytest.mark.parametrize("error_var", [None, "k2"])
def test_fitting_of_constants_with_an_area_level_covariate(error_var):
    units, means = random_units(5, 12, sd_v=2)
    model = NestedErrorEBLUP.from_formula(
        FORMULA, units, area="area", pop_means=means, error_var=error_var
    )
    results, k = (
        model.fit("henderson"),
        np.sqrt(units["k2"].to_numpy()) if error_var else np.ones(len(units)),
    )
    d = dense.Mixed(units["y"], design(units), np.ones((len(k), 1)), units["area"] - 1, 12, k**2)
    x, z = d.x / k[:, None], d.z / k[:, None]
    plain, within = (np.eye(len(k)) - a @ np.linalg.pinv(a, 1e-10) for a in (x, np.c_[x, z]))
    error = within / np.trace(within)
    forms = [(plain - np.trace(plain) * error) / np.trace(z.T @ plain @ z), error]
    forms = [form / np.outer(k, k) for form in forms]
    close([results.sigma2_v, results.sigma2_e], [d.y @ form @ d.y for form in forms])
    at = results.cov_re.to_numpy(), results.sigma2_e
    cov = np.array([[2 * np.trace(a @ d.v(*at) @ b @ d.v(*at)) for a in forms] for b in forms])
    g3 = d.estimation_terms(*at, np.ones((12, 1)), [(0, 0)], True, cov)[0]
    close(results.mse_components()["g3"], g3, 1e-6)


@pytest.mark.parametrize("method", ["henderson", "reml", "ml", "areml"])
def test_pseudo_eblup_matches_you_and_rao(method):
    units, means = random_units(6, 12, unsampled=1, sd_v=2)
    keywords = {"area": "area", "pop_means": means}
    results = PseudoEBLUP.from_formula(FORMULA, units, weights="w", **keywords).fit(method)
    plain = NestedErrorEBLUP.from_formula(FORMULA, units, **keywords).fit(method)
    close(results.variance_components, plain.variance_components)
    d = dense.Mixed(units["y"], design(units), np.ones((len(units), 1)), units["area"] - 1, 13)
    w, (a, e) = units["w"].to_numpy(), (results.sigma2_v, results.sigma2_e)
    average = d.member.T * w / np.maximum(w @ d.member, 1e-300)[:, None]
    delta = (average**2).sum(axis=1)
    gamma = np.where(delta > 0, a / (a + e * delta), 0)
    z = w[:, None] * (d.x - d.member @ (gamma[:, None] * (average @ d.x)))
    to_beta = np.linalg.solve(z.T @ d.x, z.T)
    cov = to_beta @ d.v([[a]], e) @ to_beta.T
    close(results.params, to_beta @ d.y)
    close(results.cov_params(), cov)
    rest = design(means) - gamma[:, None] * (average @ d.x)
    close(results.predict(), gamma * (average @ d.y) + rest @ results.params)
    terms, n = results.mse_components(), d.member.sum(axis=0)[:12]
    close(terms["g1"], (1 - gamma) * a)
    close(terms["g2"], np.diag(rest @ cov @ rest.T))
    h = plain.mse_components()["g3"][:12] * n**2 * (a + e / n) ** 3
    close(terms["g3"][:12], (delta**2 / (a + e * delta) ** 3)[:12] * h)


def test_pseudo_eblup_benchmarks_itself():
    survey, census = datasets.make_survey(n_unsampled=0)
    results = PseudoEBLUP.from_formula(
        "score ~ education + rooms", survey, area="area", weights="weight", census=census
    ).fit()
    x, w = ["education", "rooms"], survey["weight"]
    regression = w @ survey["score"] + (census[x].sum() - w @ survey[x]) @ results.params[x]
    close(results.predict(total=True).sum(), regression, 1e-12)


def test_jackknife_matches_refits():
    units, means = random_units(2, 8, sd_v=2)
    results = NestedErrorEBLUP.from_formula("y ~ x", units, area="area", pop_means=means).fit()
    n, table = units.groupby("area").size(), units.groupby("area").mean()

    def at(other):
        gamma = other.sigma2_v / (other.sigma2_v + other.sigma2_e / n)
        b0, b1 = other.params
        own = gamma * (table["y"] - b0 - b1 * table["x"])
        return b0 + b1 * means["x"].to_numpy() + own, (1 - gamma) * other.sigma2_v

    refits = [
        NestedErrorEBLUP.from_formula("y ~ x", units[units["area"] != k], area="area")
        for k in n.index
    ]
    others, (estimate, g1) = np.array([at(fit(model)) for model in refits]), np.array(at(results))
    jackknife = g1 + 7 / 8 * ((others[:, 0] - estimate) ** 2 - (others[:, 1] - g1)).sum(axis=0)
    close(results.mse(method="jackknife"), jackknife)
