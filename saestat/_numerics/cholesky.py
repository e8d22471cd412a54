"""Sparse positive definite matrices of a map: their factors, and the inverse's entries on them.

Numbered along the map, an area's neighbours lie within about root m places of it, so a band
factor costs m^2 operations. For a few thousand areas nothing is faster. Larger maps take a
minimum-degree order, whose factor costs about m^1.5 operations and m log m numbers.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .fronts import band_fronts, minimum_degree_fronts
from .record import Array

# From this many columns on, products of dense blocks beat a column by column solve.
_MANY = 16
# A band is used up to this width, and at any width if it takes no more than these operations.
_WIDEST_BAND, _CHEAP_BAND = 160, 1e8


class SparseMatrixSum:
    """The weighted sums of some symmetric sparse matrices, plus any diagonal.

    Attributes
    ----------
    order, rank : ndarray
        The factor's k-th row is area order[k], and area i is its row rank[i].
    width : int
        The number of diagonals of the band, or zero if the factor is no band.
    rows, columns, values : ndarray
        The lower triangle in that order, column by column, with a row of values for each part.
    """

    def __init__(self, parts: Sequence[sparse.csr_array]) -> None:
        size = parts[0].shape[0]
        pattern = sparse.csr_matrix(sum(abs(part) for part in parts) + sparse.identity(size))
        rows, columns = pattern.nonzero()
        self.order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self.rank = np.argsort(self.order)
        self.width = int((self.rank[rows] - self.rank[columns]).max()) + 1
        if self.width <= _WIDEST_BAND or size * self.width**2 <= _CHEAP_BAND:
            self.fronts = band_fronts(size, self.width)
        else:
            self.order, self.fronts = minimum_degree_fronts(pattern)
            self.rank, self.width = np.argsort(self.order), 0
        kept = np.flatnonzero(self.rank[rows] >= self.rank[columns])
        kept = kept[np.lexsort((self.rank[rows[kept]], self.rank[columns[kept]]))]
        rows, columns = rows[kept], columns[kept]
        self.values = np.stack([np.ravel(sparse.csr_matrix(p)[rows, columns]) for p in parts])
        self.rows, self.columns = self.rank[rows], self.rank[columns]
        self.diagonal = np.flatnonzero(self.rows == self.columns)

    @property
    def cells(self) -> int:
        """How many numbers a factor holds."""
        return sum(len(rows) * (stop - start) for start, stop, rows in self.fronts)

    @cached_property
    def children(self) -> dict[int, list[tuple[int, Array]]]:
        """For each front, and -1 for none: its children, with the places of their later rows."""
        starts = np.array([front.start for front in self.fronts])
        children: dict[int, list[tuple[int, Array]]] = {k: [] for k in range(-1, len(starts))}
        for k, front in enumerate(self.fronts):
            below = front.below
            parent = int(np.searchsorted(starts, below[0], "right")) - 1 if len(below) else -1
            children[parent].append((k, np.searchsorted(self.fronts[parent].rows, below)))
        return children

    @cached_property
    def places(self) -> list[tuple[slice, Array]]:
        """For each front, its run of the lower triangle, and their flat places in its square."""
        starts, places = np.append(self.diagonal, len(self.rows)), []
        for start, stop, rows in self.fronts:
            run = slice(starts[start], starts[stop])
            flat = np.searchsorted(rows, self.rows[run]) * len(rows) + self.columns[run] - start
            places.append((run, flat))
        return places

    def factor(self, weights: Array, diagonal: Array | None = None) -> Cholesky:
        """Return the Cholesky factor of one such sum."""
        values = weights @ self.values
        if diagonal is not None:
            values[self.diagonal] += diagonal[self.order]
        return _Band(self, values) if self.width else _Multifrontal(self, values)


class Cholesky(ABC):
    """The factor L of a matrix L L', whose log-determinant is `logdet`."""

    logdet: float
    _sum: SparseMatrixSum

    @abstractmethod
    def _panel(self, k: int) -> Array:
        """Return the k-th front's rows and columns of L."""

    @cached_property
    def _blocks(self) -> list[tuple[Array, Array]]:
        """For each front, the inverse of its diagonal block, and the block below."""
        blocks = []
        for k, front in enumerate(self._sum.fronts):
            panel, size = self._panel(k), front.stop - front.start
            blocks.append((lapack.dtrtri(panel[:size], lower=1)[0], panel[size:]))
        return blocks

    def solve(self, columns: Array) -> Array:
        """Multiply (m, k) columns by the inverse of the matrix."""
        x = columns[self._sum.order]
        for front, (inverse, below) in zip(self._sum.fronts, self._blocks, strict=True):
            run = slice(front.start, front.stop)
            x[run] = inverse @ x[run]
            x[front.below] -= below @ x[run]
        return self._back_solve(x)

    def _back_solve(self, x: Array) -> Array:
        """Multiply by the inverse of L', in place, and return to the areas' order."""
        for front, (inverse, below) in zip(self._sum.fronts[::-1], self._blocks[::-1], strict=True):
            run = slice(front.start, front.stop)
            x[run] = inverse.T @ (x[run] - below.T @ x[front.below])
        return x[self._sum.rank]

    def correlate(self, noise: Array) -> Array:
        """Turn (m, k) white noise into columns whose covariance is the inverse of the matrix."""
        return self._back_solve(noise.copy())

    @cached_property
    def _selected_inverse(self) -> Array:
        """The inverse Z on the matrix's own lower triangle (Takahashi and others 1973).

        For a front's columns J and later rows R, with K = L_RJ L_JJ^-1,

            Z_RJ = -Z_RR K,   Z_JJ = (L_JJ L_JJ')^-1 - K' Z_RJ,

        and Z_RR is part of the parent's square. No entry outside the fronts is needed.
        """
        layout, selected = self._sum, np.empty(len(self._sum.rows))
        waiting = [(k, np.empty((0, 0))) for k, _ in layout.children[-1]]
        while waiting:
            k, later = waiting.pop()
            inverse, below = self._blocks[k]
            size, link = len(inverse), below @ inverse
            square = np.empty((size + len(below),) * 2)
            square[size:, size:] = later
            square[size:, :size] = side = -later @ link
            square[:size, size:] = side.T
            square[:size, :size] = inverse.T @ inverse - link.T @ side
            run, flat = layout.places[k]
            selected[run] = square.take(flat)
            waiting += [(j, square.take(at, 0).take(at, 1)) for j, at in layout.children[k]]
        return selected

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of the inverse."""
        return self._selected_inverse[self._sum.diagonal][self._sum.rank]

    def traces(self) -> Array:
        """Return the trace of the inverse times each part."""
        both_triangles = 2 * self._selected_inverse
        both_triangles[self._sum.diagonal] /= 2
        return self._sum.values @ both_triangles


class _Band(Cholesky):
    """A factor in LAPACK's lower band storage."""

    def __init__(self, matrix_sum: SparseMatrixSum, values: Array) -> None:
        band = np.zeros((matrix_sum.width, len(matrix_sum.order)), order="F")
        band[matrix_sum.rows - matrix_sum.columns, matrix_sum.columns] = values
        self._sum = matrix_sum
        self._band, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if info:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.logdet = 2 * float(np.log(self._band[0]).sum())

    def solve(self, columns: Array) -> Array:
        if columns.shape[1] >= _MANY:
            return super().solve(columns)
        return lapack.dpbtrs(self._band, columns[self._sum.order], lower=1)[0][self._sum.rank]

    def _panel(self, k: int) -> Array:
        front = self._sum.fronts[k]
        width, size = len(self._band), front.stop - front.start
        # Read with rows that are one shorter, each padded column starts one place later.
        padded = np.zeros((size, width + size))
        padded[:, :width] = self._band[:, front.start : front.stop].T
        return padded.ravel()[:-size].reshape(size, -1).T[: len(front.rows)]


class _Multifrontal(Cholesky):
    """A factor made front by front with LAPACK (Duff and Reid 1983).

    SciPy's only sparse factor is an LU, which is slower and holds both triangles.
    """

    def __init__(self, matrix_sum: SparseMatrixSum, values: Array) -> None:
        self._sum, self._panels, self.logdet = matrix_sum, [], 0.0
        updates: dict[int, Array] = {}
        for k, (start, stop, rows) in enumerate(matrix_sum.fronts):
            size, (run, flat) = stop - start, matrix_sum.places[k]
            square = np.zeros((len(rows), len(rows)))
            square.ravel()[flat] = values[run]
            for child, at in matrix_sum.children[k]:
                square.ravel()[(at[:, None] * len(rows) + at).ravel()] += updates.pop(child).ravel()
            top = np.linalg.cholesky(square[:size, :size])
            below = square[size:, :size] @ lapack.dtrtri(top, lower=1)[0].T
            updates[k] = square[size:, size:] - below @ below.T
            self._panels.append(np.vstack([top, below]))
            self.logdet += 2 * float(np.log(top.diagonal()).sum())

    def _panel(self, k: int) -> Array:
        return self._panels[k]
