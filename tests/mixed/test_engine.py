"""The engine against dense matrices, and against the path for one variance."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, sparse

from saestat import FayHerriot, NestedErrorEBLUP
from saestat._mixed.covariance import Correlation, Variance
from saestat._mixed.fit import MIXED_METHODS, MixedLikelihood
from saestat._mixed.mse import Targets, blup, mse_terms
from saestat._mixed.nested import Nested
from saestat._numerics.profile_likelihood import Within
from saestat.unit._linear.sufficient_stats import UnitDesign
from tests.helpers.support import close, fit, random_areas, random_units
from tests.mixed.dense import Dense, prasad_rao_g3


def three_levels(seed, sd=(1, 1, 1)):
    """Forty rows in 14 groups in 6 groups; each level has two more effects outside the sample."""
    rng = np.random.default_rng(seed)
    parents = [rng.permutation(np.r_[:k, rng.integers(k, size=n - k)]) for n, k in SIZES]
    tree = Nested(rng.uniform(0.2, 2, 40), parents)
    codes = [np.arange(40), parents[0], parents[1][parents[0]]]
    z = [np.eye(c.max() + 3)[c] for c in codes]
    blocks = lambda theta: [t * np.eye(part.shape[1]) for t, part in zip(theta, z, strict=True)]
    x = np.column_stack([np.ones(40), rng.normal(size=40)])
    y = 5 + x[:, 1] + np.sqrt(tree.error_var) * rng.normal(size=40)
    y += sum(s * part @ rng.normal(size=part.shape[1]) for s, part in zip(sd, z, strict=True))
    loads = [sparse.csr_array(rng.random((7, part.shape[1])).round(1) ** 3) for part in z]
    dense = Dense(np.diag(tree.error_var), z, blocks, tree.parameters)
    return tree, dense, x, y, Targets(rng.normal(size=(7, 2)), loads)


SIZES = ((40, 14), (14, 6))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.lists(st.sampled_from([0, 0.03, 1, 40.0]), min_size=3, max_size=3))
def test_the_tree_is_the_dense_matrix(seed, theta):
    tree, dense, x, y, targets = three_levels(seed)
    ours, theirs = tree.at(np.array(theta)), dense.at(np.array(theta))
    close(ours.logdet(), theirs.logdet(), 1e-10)
    close(ours.solve(x), theirs.solve(x), 1e-8, 1e-12)
    close(ours.traces(), theirs.traces(), 1e-9)
    close(ours.products(x), theirs.products(x), 1e-9)
    close(ours.variance(targets.loads), theirs.variance(targets.loads), 1e-8)
    close(blup(ours, targets, x[0], y), blup(theirs, targets, x[0], y), 1e-9)
    ratios = theirs.solve(theirs.v_k)
    close(tree.information(np.array(theta)), np.einsum("kab,lba->kl", ratios, ratios) / 2, 1e-5)


def test_survey_weights_give_the_variance_of_their_own_predictor():
    tree, dense, _, _, targets = three_levels(0)
    theta, weights = np.array([0.7, 0.5, 0.3]), np.random.default_rng(0).uniform(1, 9, 40)
    ours, truth = Nested(tree.error_var, tree.parents, weights).at(theta), dense.at(theta)
    on_y = targets.random_part(ours.effects(np.eye(40)))
    on_effects = on_y @ truth.z - np.hstack([load.toarray() for load in targets.loads])
    variance = np.diag(on_effects @ truth.g @ on_effects.T) + on_y**2 @ tree.error_var
    close(ours.variance(targets.loads), variance, 1e-10)
    assert (variance > truth.variance(targets.loads)).all()


def autoregressive():
    """Twelve areas by five periods, with AR(1) effects and correlated sampling errors."""
    rng, lags = np.random.default_rng(1), np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
    blocks = lambda t: [t[0] * np.eye(12), t[1] * np.kron(np.eye(12), t[2] ** lags)]
    parameters = (Variance(0.2), Variance(0.5), Correlation((-0.99, 0.99)))
    z = [np.repeat(np.eye(12), 5, axis=0), np.eye(60)]
    dense = Dense(np.kron(np.eye(12), 0.3 * 0.4**lags), z, blocks, parameters)
    x = np.column_stack([np.ones(60), rng.normal(size=60)])
    y = x[:, 1] + linalg.cholesky(dense.at(np.array([3, 1, 0.3])).v).T @ rng.normal(size=60)
    return dense, dense, x, y, Targets(x, [sparse.csr_array(part) for part in z])


@pytest.mark.parametrize("method", MIXED_METHODS)
@pytest.mark.parametrize("make", [lambda: three_levels(3), autoregressive], ids=["tree", "ar1"])
def test_maximum_and_g3(make, method):
    structure, dense, x, y, targets = make()
    likelihood = MixedLikelihood(structure, x, y, method)
    fitted = likelihood.maximise()
    theta, value = fitted.theta[0], lambda t: likelihood.value(t, likelihood.gls(t))
    point = np.array([0.8, 0.6, 0.4])
    slope = likelihood.gradient(point, likelihood.gls(point))
    close(slope, optimize.approx_fprime(point, value, 1e-7), 1e-4, 1e-5)
    assert fitted.converged[0] and (theta[:2] > 0).all()
    steps = 1e-3 * np.r_[np.eye(3), -np.eye(3)]
    assert all(value(theta * (1 + step)) <= value(theta) for step in steps)
    moments = likelihood.moments(theta)
    g3 = mse_terms(structure, targets, x, fitted, moments)["g3"]
    close(g3, prasad_rao_g3(dense, theta, targets.loads, moments[0][:3, :3]), 1e-4)


def test_a_variance_at_the_boundary_is_exactly_zero():
    fits = []
    for seed in range(10):
        tree, _, x, y, _ = three_levels(seed, (1, 0, 0))
        fits.append(MixedLikelihood(tree, x, y, "reml").maximise())
        assert (MixedLikelihood(tree, x, y, "areml").maximise().theta > 1e-3).all()
    theta = np.concatenate([f.theta for f in fits])
    assert all(f.converged[0] for f in fits)
    assert (theta == 0).any() and not ((theta > 0) & (theta < 1e-6)).any()


def agree(likelihood, x, y, targets, results):
    fitted = likelihood.maximise()
    theta, structure = fitted.theta[0], likelihood.covariance
    close(fitted.beta[0], results.params, 1e-6)
    close(likelihood.loglike(likelihood.gls(theta)), results.llf, 1e-7)
    table = np.column_stack(likelihood.estimates(theta, fitted.scale[0]))
    close(table[: len(results.variance_components)], results.variance_components, 1e-5)
    estimate = blup(structure.at(theta), targets, fitted.beta[0], y - x @ fitted.beta[0])
    close(estimate, results.predict(), 1e-6)
    terms = mse_terms(structure, targets, x, fitted, likelihood.moments(theta))
    for name, values in results.mse_components().items():
        close(terms[name], values, 1e-4, 1e-9)


@pytest.mark.parametrize("method", MIXED_METHODS)
def test_one_level_with_known_variances_is_fay_herriot(method):
    areas = random_areas(0)
    results = fit(FayHerriot.from_formula("y ~ x", areas, sampling_var="v"), method)
    x, y = results.model.exog, results.model.endog
    likelihood = MixedLikelihood(Nested(areas["v"].to_numpy(), []), x, y, method)
    agree(likelihood, x, y, Targets(x, [sparse.csr_array(np.eye(25))]), results)


@pytest.mark.parametrize("method", MIXED_METHODS)
def test_one_level_with_a_scale_is_the_nested_error_model(method):
    units, means = random_units(0, m=17)
    model = NestedErrorEBLUP.from_formula("y ~ x", units, area="area", pop_means=means)
    design = UnitDesign(model.exog, units["area"].to_numpy() - 1)
    layout, sums = design.layout, design.reduce(model.endog[None])
    within = Within(layout.within, sums.within[0], sums.rss[0], layout.nobs)
    x, y = layout.mean_x, sums.mean[0]
    likelihood = MixedLikelihood(Nested(1 / layout.n, []), x, y, method, within)
    # The means' density differs from the units' by a Jacobian.
    loglike = likelihood.loglike
    likelihood.loglike = lambda gls: loglike(gls) - np.log(layout.n).sum() / 2
    targets = Targets(np.column_stack([np.ones(17), means["x"]]), [sparse.csr_array(np.eye(17))])
    agree(likelihood, x, y, targets, fit(model, method))
