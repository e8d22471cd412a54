"""The spatial Fay-Herriot model, and the reading of neighbours."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import saestat
from saestat import (
    BoundaryWarning,
    DataWarning,
    FayHerriot,
    InferenceWarning,
    InputError,
    SpatialFayHerriot,
)
from tests.area.spatial.support import model, random_map, redraw, standardised
from tests.helpers.support import close, fit, ignoring


class Dense:
    """The model by its definition, with numerical derivatives in sigma2_v and rho."""

    def __init__(self, frame, links):
        self.w, self.s = standardised(links), frame["y"].notna().to_numpy()
        self.x = np.column_stack([np.ones(len(frame)), frame["x"]])
        self.y, self.d, self.xs = (
            frame["y"].values[self.s],
            frame["v"].values[self.s],
            self.x[self.s],
        )

    def g(self, at):
        root = np.linalg.inv(np.eye(len(self.w)) - at[1] * self.w)
        return at[0] * root @ root.T

    def v(self, at):
        return self.g(at)[np.ix_(self.s, self.s)] + np.diag(self.d)

    def gls(self, at):
        left = np.linalg.solve(self.v(at), self.xs).T
        cov = np.linalg.inv(left @ self.xs)
        return cov @ left, cov

    def gain(self, at):
        return self.g(at)[:, self.s] @ np.linalg.inv(self.v(at))

    def weights(self, at):
        return self.gain(at) + (self.x - self.gain(at) @ self.xs) @ self.gls(at)[0]

    def error_cov(self, at, weights):
        cross = weights @ self.g(at)[self.s]
        return weights @ self.v(at) @ weights.T - cross - cross.T + self.g(at)

    def loglike(self, at, method):
        to_beta, cov = self.gls(at)
        value = stats.multivariate_normal.logpdf(self.y, self.xs @ to_beta @ self.y, self.v(at))
        return value + (method != "ml") * np.linalg.slogdet(2 * np.pi * cov)[1] / 2

    def terms(self, at, method, free=2):
        steps = 1e-4 * np.diag([at[0], 1])[:free]

        def slopes(f, at=at):
            return np.array([(f(at + h) - f(at - h)) / (2 * h.sum()) for h in steps])

        def g1(at):
            return np.diag(self.g(at) - self.gain(at) @ self.g(at)[self.s])

        (to_beta, _), v, dv, dk = self.gls(at), self.v(at), slopes(self.v), slopes(self.gain)
        p = np.linalg.solve(v, np.eye(len(v)) - self.xs @ to_beta)
        cov = np.linalg.inv(np.einsum("kij,lji->kl", p @ dv, p @ dv) / 2)
        g3 = np.einsum("kl,kij,lij->i", cov, dk @ v, dk)
        # The second derivatives of g1 are those of G, less twice g3.
        bias = np.tensordot(cov, slopes(lambda at: slopes(g1, at))) / 2 + g3
        score = np.einsum("ij,kji->k", p - np.linalg.inv(v), dv) / 2 * (method == "ml")
        score[0] += (method == "areml") / at[0]
        g2 = np.diag(self.error_cov(at, self.weights(at))) - g1(at)
        return {"g1": g1(at), "g2": g2, "g3": g3, "bias": bias + cov @ score @ slopes(g1)}, cov


@pytest.fixture(scope="module")
def case():
    frame, links = random_map(0, unsampled=6, islands=2)
    results = model(frame, links).fit()
    return frame, links, results, Dense(frame, links), np.array([results.sigma2_v, results.rho])


@pytest.mark.parametrize("method", ["reml", "ml", "areml"])
def test_fit_and_mse_match_dense_formulas(case, method):
    frame, links, _, dense, start = case
    results = model(frame, links).fit(method)
    at = np.array([results.sigma2_v, results.rho])
    best = optimize.minimize(
        lambda t: -dense.loglike(t, method) - (method == "areml") * np.log(t[0]),
        start,
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-10},
    )
    close(at, best.x, 1e-5)
    close(results.llf, dense.loglike(at, method))
    close(results.params, dense.gls(at)[0] @ dense.y)
    close(results.cov_params(), dense.gls(at)[1])
    close(results.predict(), dense.weights(at) @ dense.y)
    terms, cov = dense.terms(at, method)
    close(results.mse_components(), pd.DataFrame(terms), 1e-5, 1e-6)
    close(results.variance_components["se"], np.sqrt(np.diag(cov)), 1e-5)
    if method == "ml":
        close(results.model.loglike(results.params), results.llf)
        close(results.model.loglike([*results.params, *at]), results.llf)
        close(results.aic, 8 - 2 * results.llf)


def test_unsampled_areas_borrow_and_islands_do_not(case):
    frame, _, results, dense, at = case
    effects = results.predict() - results.predict(which="synthetic")
    close(results.random_effects, effects)
    assert (effects.iloc[-6:].abs() > 1e-3).all()
    gamma = at[0] / (at[0] + frame["v"][:2])
    close(results.gamma.iloc[:2], gamma)
    close(effects.iloc[:2], gamma * (frame["y"] - dense.x @ results.params)[:2])
    close(results.gamma.iloc[:-6], np.diag(dense.gain(at)))
    close(results.fittedvalues, results.predict().iloc[:-6])
    synthetic = dense.error_cov(at, dense.x @ dense.gls(at)[0])
    close(results.mse(which="synthetic"), np.diag(synthetic))
    assert "Islands" in str(results.summary())


def test_sums_count_the_spatial_covariance(case):
    frame, _, results, dense, at = case
    weights, mse = dense.weights(at), results.mse().to_numpy()
    cov = dense.error_cov(at, weights)
    extra = np.maximum(mse - np.diag(cov), 0)
    shares = pd.get_dummies(frame["region"]).T.to_numpy() * frame["size"].to_numpy()
    shares = standardised(shares)
    regions = results.aggregate("region", "size")
    close(regions.predicted_mean, shares @ results.predict())
    close(regions.mse, np.diag(shares @ (cov + np.diag(extra)) @ shares.T))

    share = standardised([frame["size"][dense.s]])[0]
    with pytest.warns(InferenceWarning, match="do not cover"):
        moved = results.benchmark("size")
    close(share @ moved.predicted_mean[dense.s], share @ dense.y)
    shifted = weights + np.outer(dense.s, share - share @ weights[dense.s])
    close(moved.mse, mse + np.diag(dense.error_cov(at, shifted) - cov))


def test_bootstrap_agrees_with_the_formula(case):
    results = case[2]
    ratio = results.mse(method="bootstrap", n_boot=150, rng=0) / results.mse()
    assert 0.9 < ratio.mean() < 1.08 and 0.85 < ratio.iloc[-6:].mean() < 1.15
    assert ratio.min() > 0.6 and ratio.max() < 1.5


def test_other_resampling(case):
    results, few = case[2], {"n_boot": 20, "rng": 1}
    double = results.mse(method="double_bootstrap", **few)
    assert 0.75 < (double / results.mse()).mean() < 1.3
    ends = results.conf_int(0.2, which="areas", method="bootstrap", **few)
    normal = results.conf_int(0.2, which="areas")
    assert 0.85 < ((ends[1] - ends[0]) / (normal[1] - normal[0])).mean() < 1.3
    ratio = results.benchmark("size", 25.0, "ratio", **few)
    close(np.average(ratio.predicted_mean, weights=case[0]["size"]), 25)
    with pytest.raises(InputError, match="choose from 'analytic', 'bootstrap'"):
        results.mse(method="jackknife")
    with pytest.raises(InputError, match="'integrated', 'normal', 'bootstrap'"):
        results.get_prediction(interval="t")
    with pytest.raises(InputError, match="choose from 'reml'"):
        results.model.fit("fh")
    with pytest.raises(TypeError, match="pretest_alpha"):
        results.mse(pretest_alpha=0.1)
    with pytest.raises(TypeError, match="estimated_var"):
        model(*case[:2], estimated_var=True)


def test_another_table_keeps_known_areas(case):
    frame, _, results, dense, at = case
    some = frame.iloc[[59, 3, 0]]
    close(results.predict(some), results.predict()[some["area"]])
    close(results.mse(some), results.mse()[some["area"]])
    new = pd.DataFrame({"area": ["new"], "x": [4.0]})
    with pytest.warns(DataWarning, match="no neighbours for area 'new'"):
        table = results.get_prediction(new)
    close(table.predicted_mean, results.params @ [1, 4])
    close(table.mse, np.diag(dense.g(at)).mean() + [1, 4] @ dense.gls(at)[1] @ [1, 4])


@settings(max_examples=5)
@given(st.integers(0, 999), st.sampled_from([1e-8, 1e8]))
def test_units_and_row_order_do_not_matter(case, seed, unit):
    frame, links, results = case[:3]
    other = frame.assign(y=unit * (frame["y"] + 1e6), v=unit**2 * frame["v"], x=frame["x"] + 2000)
    mixed = links.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed + 1)
    again = model(other.sample(frac=1, random_state=seed + 2), 7 * mixed).fit()
    close(again.rho, results.rho, 1e-6)
    close(again.predict().sort_index() / unit - 1e6, results.predict(), 1e-6)
    close(again.mse().sort_index() / unit**2, results.mse(), 1e-6)


def test_arrays_and_saved_results(case):
    frame, _, results, dense, _ = case
    arrays = SpatialFayHerriot(
        frame["y"].values, dense.x, sampling_se=frame["v"].values ** 0.5, neighbours=dense.w
    ).fit()
    close(arrays.mse(), results.mse(), 1e-6)
    file = io.BytesIO()
    results.save(file, remove_data=True)
    assert b"scipy" not in file.getvalue()
    for again in (pickle.loads(file.getvalue()), copy.deepcopy(results)):
        close(again.mse(), results.mse(), 1e-12)
        close(again.predict(frame[50:]), results.predict()[50:], 1e-12)
        assert str(again.summary()) == str(results.summary())


def test_log_transformation(case):
    frame, links, results = case[:3]
    raised = frame.assign(y=np.exp(frame["y"] / 10))
    raised["v"] = frame["v"] / 100 * raised["y"] ** 2
    logged = model(raised, links, transformation="log").fit()
    mean, g1 = results.predict() / 10, results.mse_components()["g1"] / 100
    close(logged.predict(), np.exp(mean + g1 / 2), 1e-6)
    close(logged.conf_int(which="areas"), np.exp(results.conf_int(which="areas") / 10), 1e-6)
    assert 0.8 < (logged.mse(method="bootstrap", n_boot=30, rng=0) / logged.mse()).mean() < 1.25
    naive = model(raised, links, transformation="log", back_transform="naive").fit()
    close(naive.predict(), np.exp(mean), 1e-6)


def test_rates_with_effective_sizes(case):
    frame, links, results = case[:3]
    rates = frame.assign(y=np.sin(frame["y"] / 40) ** 2, n=400 / frame["v"], units=30)
    options = {"sampling_var": None, "effective_size": "n", "sample_size": "units"}
    fitted = model(rates, links, transformation="arcsine", **options).fit()
    close([fitted.rho, 1600 * fitted.sigma2_v], [results.rho, results.sigma2_v], 1e-6)
    assert fitted.get_prediction().summary_frame()["n"].max() == 30


def test_exact_estimates_stand(case):
    frame, links = case[0].copy(), case[1]
    frame.loc[[5, 9, 20], "v"] = 0
    with pytest.raises(InputError, match="variance is zero"):
        model(frame, links)
    results = model(frame, links, zero_var="exact").fit()
    close(results.predict().iloc[[5, 9, 20]], frame["y"][[5, 9, 20]], 1e-14)
    assert (results.mse().iloc[[5, 9, 20]] == 0).all()
    terms = Dense(frame, links).terms(np.array([results.sigma2_v, results.rho]), "reml")[0]
    close(results.mse_components(), pd.DataFrame(terms), 1e-5, 1e-6)
    with pytest.raises(InputError, match="no maximum"):
        results.model.fit("ml")


def test_zero_variance_gives_the_plain_model(case):
    frame, links = case[:2]
    flat = frame.assign(y=frame["x"] + 0.01 * frame["y"])
    with pytest.warns(BoundaryWarning, match="variance is estimated at zero"):
        results = model(flat, links).fit()
    plain = fit(FayHerriot.from_formula("y ~ x", flat, sampling_var="v", area="area"))
    assert results.converged and results.rho == results.sigma2_v == 0
    close(results.predict(), plain.predict())
    close(results.mse(), plain.mse())
    assert fit(results.model, "areml").sigma2_v > 0


@pytest.mark.slow
def test_a_poorly_determined_rho_is_taken_as_known():
    frame, links = random_map(0, m=40, rho=0.0, a=0.5)
    rng, seen = np.random.default_rng(0), set()
    for _ in range(25):
        drawn = redraw(frame, links, 0.0, 0.5, rng)
        results = fit(model(drawn, links))
        at = np.array([results.sigma2_v, results.rho])
        with ignoring(InferenceWarning):
            assert results.converged and results.mse().max() < 3
        if abs(results.rho) == 0.999 and "edge" not in seen:
            seen.add("edge")
            with pytest.warns(BoundaryWarning, match="at its limit"):
                results.model.fit()
        elif results.variance_components.at["rho", "se"] > 1 and "vague" not in seen:
            seen.add("vague")
            with pytest.warns(InferenceWarning, match="poorly determined"):
                terms = results.mse_components()
            close(terms, pd.DataFrame(Dense(drawn, links).terms(at, "reml", 1)[0]), 1e-5, 1e-6)
    assert seen == {"edge", "vague"}


def test_maps_that_cannot_identify_rho(case):
    frame, links = case[:2]
    with pytest.raises(InputError, match="needs neighbours"):
        model(frame, None)
    with pytest.raises(InputError, match="equal neighbour of every other"):
        model(frame, 0 * links + 1 - np.eye(60))
    with pytest.raises(InputError, match="three more areas"):
        model(frame.assign(y=frame["y"][:4]), links)
    pair = {area: [] for area in links} | {"a0058": ["a0059"], "a0059": ["a0058"]}
    with pytest.raises(InputError, match="No sampled area has a neighbour"):
        model(frame, pair)


def test_diagnostics_selection_and_plots(case):
    frame, links, results = case[:3]
    assert results.diagnostics().table["pvalue"].min() > 0.001
    assert results.caic < fit(model(frame, links, "y ~ 1")).caic
    noise = frame.assign(z=np.cos(np.arange(60)))
    chosen = saestat.select(model(noise, links, "y ~ x + z"), "bic", search="exhaustive")
    fits = {f: fit(model(noise, links, f), "ml").bic for f in chosen.path["formula"]}
    close(chosen.path["bic"], list(fits.values()))
    close(chosen.results.mse(), model(noise, links, min(fits, key=fits.get)).fit().mse(), 1e-6)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert results.plot_diagnostics().axes and results.plot_estimates().axes
    pyplot.close("all")


@pytest.mark.slow
def test_workers_do_not_change_the_bootstrap(case):
    options = {"method": "bootstrap", "n_boot": 60, "rng": 0}
    close(case[2].mse(n_jobs=2, **options), case[2].mse(**options), 0)
