"""The sparse Cholesky factors, as bands and in a minimum-degree order."""

import numpy as np
import pytest
from scipy import sparse

from saestat._numerics import cholesky
from saestat._numerics.cholesky import SparseMatrixSum
from tests.area.spatial.support import random_map, standardised
from tests.helpers.support import close


@pytest.fixture(params=["band", "minimum degree"])
def banded(request, monkeypatch):
    if request.param != "band":
        monkeypatch.setattr(cholesky, "_WIDEST_BAND", 0)
        monkeypatch.setattr(cholesky, "_CHEAP_BAND", 0)
    return request.param == "band"


@pytest.mark.parametrize("rho", [0.8, 0.0])
def test_factor_matches_dense_algebra(banded, rho):
    w = standardised(random_map(1, m=300, islands=3)[1])
    parts, diagonal = [np.eye(300), -w - w.T, w.T @ w], np.linspace(0, 1, 300)
    matrix_sum = SparseMatrixSum([sparse.csr_array(part) for part in parts])
    assert bool(matrix_sum.width) == banded
    weights = rho ** np.arange(3)
    factor = matrix_sum.factor(weights, diagonal)
    inverse = np.linalg.inv(np.tensordot(weights, parts, 1) + np.diag(diagonal))
    close(factor.solve(np.eye(300)), inverse, atol=1e-12)
    close(factor.solve(np.eye(300, 3)), inverse[:, :3], atol=1e-12)
    close(factor.inverse_diagonal(), np.diag(inverse))
    close(factor.traces(), [(inverse * part).sum() for part in parts], atol=1e-10)
    close(factor.logdet, -np.linalg.slogdet(inverse)[1])
    root = factor.correlate(np.eye(300))
    close(root @ root.T, inverse, atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        matrix_sum.factor(weights, diagonal - 1.5)


def test_a_large_map_has_little_fill():
    side = sparse.diags([1.0, 1.0], [-1, 1], (170, 170))
    matrix_sum = SparseMatrixSum([sparse.csr_array(sparse.kronsum(side, side))])
    assert not matrix_sum.width
    assert matrix_sum.cells < 170**3
