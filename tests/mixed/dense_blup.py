"""The EBLUP of any covariance matrix of true values, from the textbook's dense formulas."""

from types import SimpleNamespace

import numpy as np


def dense_blup(covariance, values, errors, x, y, method="reml"):
    """covariance(values) and errors are over all rows, of which those with y are sampled."""
    s = np.isfinite(y)
    sigma = covariance(values)
    slopes = np.array([covariance(values + 1e-30j * e).imag / 1e-30 for e in np.eye(len(values))])
    v, v_k = (sigma + np.nan_to_num(errors))[np.ix_(s, s)], slopes[:, s][:, :, s]
    inverse = np.linalg.inv(v)
    cov_beta = np.linalg.inv(x[s].T @ inverse @ x[s])
    to_beta = cov_beta @ x[s].T @ inverse
    p = inverse - inverse @ x[s] @ to_beta
    b = sigma[:, s] @ inverse
    loading, a = x - b @ x[s], (inverse if method == "ml" else p) @ v_k
    cov = np.linalg.inv(np.einsum("kab,lba->kl", a, a) / 2)
    moves = (slopes[:, :, s] - b @ v_k) @ inverse
    rest = np.eye(len(y)) - b @ np.eye(len(y))[s]
    bias = cov @ np.einsum("ab,kba->k", p - inverse, v_k) / 2 * (method == "ml")
    llf = np.linalg.slogdet(2 * np.pi * v)[1] + y[s] @ p @ y[s]
    llf -= np.linalg.slogdet(2 * np.pi * cov_beta)[1] * (method != "ml")
    return SimpleNamespace(
        sigma=sigma,
        weights=b + loading @ to_beta,
        estimate=(b + loading @ to_beta) @ y[s],
        gamma=np.diag(b[s]),
        g1=sigma - b @ sigma[s],
        g2=loading @ cov_beta @ loading.T,
        g3=np.einsum("kia,lja,kl->ij", moves @ v, moves, cov, optimize=True),
        bias=rest @ np.tensordot(bias, slopes, 1) @ rest.T,
        score=(y[s] @ p @ v_k @ p @ y[s] - np.einsum("kaa->k", a)) / 2,
        se=np.sqrt(np.diag(cov)),
        llf=-llf / 2,
        std_resid=p @ y[s] / np.sqrt(np.diag(p)),
    )


def assert_agree(results, dense, close):
    """Compare a fit off the boundary with `dense_blup` at its parameters."""
    close(dense.score * dense.se, 0, atol=1e-4)
    close(results.llf, dense.llf)
    close(results.variance_components["se"], dense.se, 1e-6)
    close(results.predict(), dense.estimate)
    close(results.gamma[results.gamma != 0], dense.gamma)
    close(results.diagnostics().residuals, dense.std_resid, 1e-6)
    terms = results.mse_components()
    assert ("bias" in terms) == (results.method == "ml")
    for name in terms:
        close(terms[name], np.diag(getattr(dense, name)), 1e-3 if name == "bias" else 1e-6, 1e-6)
