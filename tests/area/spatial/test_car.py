"""The Leroux and BYM2 structures, and the methods for large maps."""

import pickle

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from saestat import BoundaryWarning, DataWarning, FayHerriot, InputError
from saestat._mixed import panel
from saestat._numerics import cholesky
from saestat.area._spatial import fit as sar_fit
from saestat.area._spatial import mse, predictor, results
from tests.area.spatial.support import model, random_map, standardised
from tests.helpers.support import close, fit
from tests.mixed.dense_blup import assert_agree, dense_blup

STRUCTURES = ["leroux", "bym2"]


@pytest.fixture(scope="module")
def case():
    """Two islands, a large component, and two small ones of which one has no sample."""
    frame, links = random_map(5, m=90, rho=0.6, a=4, unsampled=6, islands=2)
    for part in ([10, 11, 12, 13], [87, 88, 89]):
        links.iloc[part] = links.iloc[:, part] = 0.0
        for k in part[1:]:
            links.iloc[k, k - 1] = links.iloc[k - 1, k] = 1.0
    return frame, links


def covariance(links, structure):
    links = np.asarray(links)
    q, identity = np.diag(links.sum(axis=1)) - links, np.eye(len(links))
    if structure == "leroux":
        return lambda p: p[0] * np.linalg.inv((1 - p[1]) * identity + p[1] * q)
    smooth, (count, part) = identity.copy(), connected_components(links)
    for k in range(count):
        block = np.ix_(part == k, part == k)
        if (part == k).sum() > 1:
            inverse = np.linalg.pinv(q[block], 1e-10, hermitian=True)
            smooth[block] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return lambda p: p[0] * ((1 - p[1]) * identity + p[1] * smooth)


def dense(frame, links, structure, fitted):
    values = fitted.variance_components["estimate"].to_numpy()
    x, y = np.c_[np.ones(len(frame)), frame["x"]], frame["y"].to_numpy()
    return dense_blup(
        covariance(links, structure), values, np.diag(frame["v"]), x, y, fitted.method
    )


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_fit_and_mse_match_dense_formulas(case, structure, method):
    frame, links = case
    fitted = model(frame, links, structure=structure).fit(method)
    exact = dense(frame, links, structure, fitted)
    assert_agree(fitted, exact, close)
    values = fitted.variance_components["estimate"]
    close(values, [fitted.sigma2_v, fitted.rho if structure == "leroux" else fitted.phi])
    cov = exact.g1 + exact.g2 + np.diag(np.diag(2 * exact.g3 - exact.bias))
    close(fitted.aggregate(None, np.ones(90)).mse, [cov.mean()], 1e-4)
    assert pickle.loads(pickle.dumps(fitted)).summary().as_text() == fitted.summary().as_text()
    if method == "ml":
        close(fitted.model.loglike(np.r_[fitted.params, values]), fitted.llf)
        close(fitted.model.loglike(fitted.params), fitted.llf)
        assert fitted.model.loglike(np.r_[fitted.params, 1, -0.1]) == -np.inf


@pytest.mark.parametrize("structure", STRUCTURES)
def test_bootstrap_and_areas_off_the_map(case, structure):
    frame, links = case
    fitted = model(frame, links, structure=structure).fit()
    close(fitted.mse(method="bootstrap", n_boot=30, rng=0).mean(), fitted.mse().mean(), 0.15)
    new, exact = (
        frame.iloc[:2].assign(area=["new", "a0001"]),
        dense(frame, links, structure, fitted),
    )
    with pytest.warns(DataWarning, match="no neighbours for area 'new'"):
        close(fitted.mse_components(new)["g1"], [np.diag(exact.sigma).mean(), exact.g1[1, 1]])
    close(fitted.mse_components(which="synthetic")["g1"], np.diag(exact.sigma))


def test_weights_are_made_symmetric(case):
    frame, links = case
    estimates = lambda weights: fit(model(frame, weights, structure="leroux")).predict()
    close(estimates(0 * links + standardised(links)), estimates(links))
    uneven = links * np.add.outer(np.arange(1, 91), np.arange(90))
    close(estimates(1000 * uneven), estimates(uneven), 1e-6)
    assert abs(estimates(uneven) - estimates(links)).max() > 0.01
    with pytest.warns(DataWarning, match="same weight both ways"):
        estimates(0 * links + standardised(uneven))
    exact = frame.assign(v=frame["v"].mask(frame.index == 4, 0))
    with pytest.raises(InputError, match="needs structure='sar'"):
        model(exact, links, structure="bym2", zero_var="exact")
    with pytest.raises(InputError, match="'leroux'"):
        model(frame, links, structure="car")


@pytest.mark.parametrize("structure", STRUCTURES)
def test_unlike_neighbours_give_the_plain_model(structure):
    frame, links = random_map(0, rho=-0.9, a=4)
    with pytest.warns(BoundaryWarning, match="not alike"):
        fitted = model(frame, links, structure=structure).fit()
    plain = FayHerriot.from_formula("y ~ x", frame, sampling_var="v").fit()
    close(fitted.predict(), plain.predict(), 1e-6)


@pytest.mark.parametrize("structure", ["sar", *STRUCTURES])
def test_the_methods_for_large_maps_agree_with_the_exact_ones(structure, monkeypatch):
    frame, links = random_map(2, m=250, rho=0.7, unsampled=10, islands=1)
    exact = model(frame, links, structure=structure).fit()
    table, checks = exact.get_prediction().summary_frame(), exact.diagnostics().table
    g3, se = exact.mse_components()["g3"], exact.variance_components["se"]
    for module in (sar_fit, mse, predictor, results):
        monkeypatch.setattr(module, "LARGE_MAP", 100)
    monkeypatch.setattr(panel, "_MOST_EXACT", 100)
    monkeypatch.setattr(cholesky, "_WIDEST_BAND", 0)
    monkeypatch.setattr(cholesky, "_CHEAP_BAND", 0)
    large = model(frame, links, structure=structure).fit()
    close(large.predict(), table["estimate"], 1e-6)
    close(large.mse(), table["mse"], 0.01)
    close(large.mse_components()["g3"].mean(), g3.mean(), 0.05)
    close(large.variance_components["se"], se, 0.05)
    close(large.diagnostics().table["pvalue"], checks["pvalue"], 0, 2e-3)
    # A bootstrap sends the predictor to other processes.
    sent = pickle.loads(pickle.dumps(large._prediction({}).predictor))
    close(sent.mse_terms()["g1"][0], large.mse_components()["g1"])
