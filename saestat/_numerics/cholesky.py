"""Sparse positive definite matrices of a map, factored as bands.

Numbered along the map, an area's neighbours lie within about root m places of it. A
factor then costs m^2 operations, against the m^3 of a dense one.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .record import Array

# From this many columns on, products of dense blocks beat LAPACK's column by column solve.
_MANY = 48


class SparseMatrixSum:
    """The weighted sums of some symmetric sparse matrices, plus any diagonal."""

    def __init__(self, parts: Sequence[sparse.csr_array]) -> None:
        pattern = sparse.csr_matrix(sum(abs(part) for part in parts))
        self.order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self.rank = np.argsort(self.order)
        rows, columns = pattern.nonzero()
        below = self.rank[rows] >= self.rank[columns]
        rows, columns = rows[below], columns[below]
        self._cells = self.rank[rows] - self.rank[columns], self.rank[columns]
        self._values = np.stack([np.ravel(sparse.csr_matrix(p)[rows, columns]) for p in parts])
        self.shape = int(self._cells[0].max()) + 1, len(self.order)

    def factor(self, weights: Array, diagonal: Array | None = None) -> BandCholesky:
        """Return the Cholesky factor of one such sum."""
        band = np.zeros(self.shape, order="F")
        band[self._cells] = weights @ self._values
        if diagonal is not None:
            band[0] += diagonal[self.order]
        band, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if info:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return BandCholesky(band, self.order, self.rank)


class BandCholesky:
    """A Cholesky factor in LAPACK's lower band storage, whose k-th row is area order[k]."""

    def __init__(self, band: Array, order: Array, rank: Array) -> None:
        self._band, self._order, self._rank = band, order, rank
        self.logdet = 2 * float(np.log(band[0]).sum())

    @cached_property
    def _blocks(self) -> list[tuple[slice, Array, Array]]:
        """The factor as block bidiagonal: rows, inverse of the diagonal block, block below."""
        width, m = self._band.shape
        step, blocks = max(width, 32), []
        for start in range(0, m, step):
            size = min(step, m - start)
            panel, columns = np.zeros((2 * step, size)), np.arange(size)
            rows = slice(start, start + size)
            panel[np.arange(width)[:, None] + columns, columns] = self._band[:, rows]
            inverse = lapack.dtrtri(panel[:size], lower=1)[0]
            blocks.append((rows, inverse, panel[size : min(2 * step, m - start)]))
        return blocks

    def solve(self, columns: Array) -> Array:
        """Multiply (m, k) columns by the inverse of the matrix."""
        x = columns[self._order]
        if x.shape[1] < _MANY:
            return lapack.dpbtrs(self._band, x, lower=1)[0][self._rank]
        for rows, inverse, below in self._blocks:
            x[rows] = inverse @ x[rows]
            x[rows.stop : rows.stop + len(below)] -= below @ x[rows]
        for rows, inverse, below in reversed(self._blocks):
            x[rows] = inverse.T @ (x[rows] - below.T @ x[rows.stop : rows.stop + len(below)])
        return x[self._rank]

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of the inverse, by the recurrence of Takahashi and others (1973)."""
        diagonal, block = np.empty(len(self._order)), np.empty((0, 0))
        for rows, inverse, below in reversed(self._blocks):
            link = below @ inverse
            block = inverse.T @ inverse + link.T @ block @ link
            diagonal[rows] = np.diag(block)
        return diagonal[self._rank]
