"""The band Cholesky factor."""

import numpy as np
from scipy import sparse

from saestat._numerics.cholesky import SparseMatrixSum
from tests.area.spatial.support import random_map, standardised
from tests.helpers.support import close


def test_band_factor_matches_dense_algebra():
    w = standardised(random_map(1, m=300, islands=3)[1])
    root = np.eye(300) - 0.8 * w
    matrix, diagonal = root.T @ root, np.linspace(0, 1, 300)
    band = SparseMatrixSum([sparse.csr_array(matrix)]).factor(np.array([2.0]), diagonal)
    inverse = np.linalg.inv(2 * matrix + np.diag(diagonal))
    close(band.solve(np.eye(300)), inverse, atol=1e-12)
    close(band.solve(np.eye(300, 3)), inverse[:, :3], atol=1e-12)
    close(band.inverse_diagonal(), np.diag(inverse))
    close(band.logdet, -np.linalg.slogdet(inverse)[1])
