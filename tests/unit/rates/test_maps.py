"""Rates and counts with effects on a map."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from saestat import BinomialEBP, InputError, PoissonEBP
from tests.area.spatial.support import random_map, standardised
from tests.area.spatial.test_car import covariance
from tests.helpers.support import close, fit


def diseases(seed, m=50, rho=0.8, sd=0.35, rough=0.0, unsampled=4, expected=(3, 30)):
    """Poisson counts whose log risks are SAR(1) on a fixed map with an island."""
    frame, links = random_map(4, m, islands=1)
    frame = frame.assign(expected=np.geomspace(*expected, m), x=(frame["x"] - 5) / 2)
    rng = np.random.default_rng(seed)
    effects = np.linalg.solve(np.eye(m) - rho * standardised(links), rng.normal(0, sd, m))
    effects += rng.normal(0, rough, m)
    frame["risk"] = np.exp(0.3 * frame["x"] + effects)
    frame["cases"] = rng.poisson(frame["expected"] * frame["risk"]).astype(float)
    frame.loc[5 : 4 + unsampled, "cases"] = np.nan
    return frame, links


def poisson(frame, **keywords):
    return PoissonEBP.from_formula("cases ~ x", frame, area="area", exposure="expected", **keywords)


def dense_laplace(frame, links, structure, params):
    """Return Laplace's log-likelihood, the mode of all effects, and their covariance there."""
    if structure == "sar":
        root = np.eye(len(frame)) - params[3] * standardised(links)
        sigma = params[2] * np.linalg.inv(root.T @ root)
    else:
        sigma = covariance(links, structure)(params[2:])
    seen, y = frame["cases"].notna().to_numpy(), frame["cases"].fillna(0).to_numpy()
    base = seen * (frame["expected"] * np.exp(params[0] + params[1] * frame["x"])).to_numpy()
    mode = np.zeros(len(y))
    for _ in range(25):
        mean = base * np.exp(mode)
        inflated = np.eye(len(y)) + sigma * mean
        cov = np.linalg.solve(inflated, sigma)
        mode = cov @ (mean * mode + y - mean)
    value = stats.poisson.logpmf(y, mean).sum() - (y - mean) @ mode / 2
    return value - np.linalg.slogdet(inflated)[1] / 2, mode, cov


@pytest.fixture(scope="module")
def case():
    return diseases(1, rough=0.3)


@pytest.fixture(scope="module")
def fitted(case):
    return poisson(case[0], neighbours=case[1]).fit()


@pytest.mark.parametrize("structure", ["bym2", "leroux", "sar"])
def test_laplace_fit_is_the_dense_maximum(case, structure):
    frame, links = case
    results = fit(poisson(frame, neighbours=links, structure=structure), "laplace")
    variances = results.variance_components
    assert list(variances.index) == ["sigma2_v", "phi" if structure == "bym2" else "rho"]
    close(variances["estimate"], [getattr(results, name) for name in variances.index])
    params, se = np.r_[results.params, variances["estimate"]], np.r_[results.bse, variances["se"]]
    value, mode, _ = dense_laplace(frame, links, structure, params)
    close(results.llf, value, 1e-7)
    close(results.random_effects, mode, 1e-5, 1e-7)
    if results.singular:
        inward = params - 0.01 * np.sign(params[3] - 0.5) * np.eye(4)[3]
        assert dense_laplace(frame, links, structure, inward)[0] < value
    for step in 1e-3 * np.diag(se)[np.isfinite(se)]:
        up, down = (dense_laplace(frame, links, structure, params + s)[0] for s in (step, -step))
        assert abs(up - down) / 2e-3 < 1e-3


def test_likelihood_estimates_and_sums_match_importance_sampling(case, fitted):
    frame, links = case
    params = np.r_[fitted.params, fitted.variance_components["estimate"]]
    _, mode, cov = dense_laplace(frame, links, "bym2", params)
    proposal = stats.multivariate_normal(mode, cov)
    draws = proposal.rvs(20_000, random_state=0)
    risks = np.exp(params[0] + params[1] * frame["x"].to_numpy() + draws)
    seen = frame["cases"].notna().to_numpy()
    means, y = (risks * frame["expected"].to_numpy())[:, seen], frame["cases"].to_numpy()[seen]
    logs = stats.poisson.logpmf(y, means).sum(axis=1) - proposal.logpdf(draws)
    logs += stats.multivariate_normal(cov=covariance(links, "bym2")(params[2:])).logpdf(draws)
    weights = special.softmax(logs)
    close(fitted.llf, special.logsumexp(logs) - np.log(len(logs)), 0, 0.03)
    close(fitted.model.loglike(params), fitted.llf, 1e-7)
    close(fitted.predict(), weights @ risks, 0.02)
    # The analytic MSE of sums counts the covariances.
    predictor = fitted._prediction({}).predictor
    shares = frame["expected"] / frame["expected"].sum()
    total = risks @ shares
    known = predictor.summed(np.zeros(len(frame), int), shares.to_numpy()).mse_at_known_params()
    close(known, [weights @ (total - weights @ total) ** 2], 0.06)


def test_order_other_tables_and_files(case, fitted):
    frame, links = case
    table = fitted.get_prediction().summary_frame()
    shuffled = poisson(frame.sample(frac=1, random_state=0), neighbours=links).fit()
    close(shuffled.mse().sort_index(), table["mse"], 1e-4)
    some = frame.iloc[[8, 20, 6]]
    close(fitted.mse(some)[some["area"]], table["mse"][some["area"]], 1e-6)
    with pytest.raises(InputError, match="no neighbours for area 'new'"):
        fitted.predict(some.assign(area=["new", "a0020", "a0006"]))
    loaded = pickle.loads(pickle.dumps(fitted))
    loaded.remove_data()
    pd.testing.assert_frame_equal(loaded.get_prediction().summary_frame(), table)
    assert "BYM2" in loaded.summary().as_text()
    assert fitted.diagnostics().table["pvalue"].notna().sum() >= 3
    assert (fitted.mse(method="bootstrap", n_boot=2, rng=0) > 0).all()
    assert (fitted.mse(which="synthetic") > table["mse"]).all()


def test_units_with_a_census_agree_with_their_table():
    frame, links = diseases(2, m=20, unsampled=2)
    frame = frame.assign(n=12, cases=np.minimum(frame["cases"] // 4, 12))
    units = frame.dropna(subset="cases").loc[lambda f: f.index.repeat(12)]
    units["case"] = units.groupby("area").cumcount() < units["cases"]
    keywords = {"area": "area", "neighbours": links, "structure": "leroux"}
    table = fit(BinomialEBP.from_formula("cases ~ x", frame, trials="n", **keywords))
    census = frame[["area", "x"]].loc[frame.index.repeat(20)]
    records = fit(BinomialEBP.from_formula("case ~ x", units, census=census, **keywords))
    close(records.predict(), table.predict(), 1e-5)


def test_a_survey_borrows_from_neighbours():
    frame, links = diseases(3, m=30, unsampled=0)
    rng = np.random.default_rng(0)
    units = frame.drop(columns="x").loc[frame.index[3:].repeat(40)]
    units["case"] = rng.random(len(units)) < special.expit(2 * np.log(units["risk"]) - 1)
    keywords = {"area": "area", "covariates": frame[["area", "x"]]}
    plain, mapped = (
        fit(BinomialEBP.from_survey("case ~ x", units, **keywords, **more)).predict()
        for more in ({}, {"neighbours": links})
    )
    counts = units.groupby("area")["case"].agg(cases="sum", n="size")
    table = frame[["area", "x"]].join(counts, on="area")
    model = BinomialEBP.from_formula("cases ~ x", table, area="area", trials="n", neighbours=links)
    counted = fit(model).predict()
    assert (mapped - counted).abs().max() < 0.2 * (plain - counted).abs().max()


def test_options_that_cannot_apply(case):
    frame, links = case
    with pytest.raises(InputError, match="without neighbours"):
        poisson(frame, structure="bym2")
    for keywords in ({"dispersion": "gamma"}, {"region": "region"}):
        with pytest.raises(InputError, match="does not go with"):
            poisson(frame, neighbours=links, **keywords)
