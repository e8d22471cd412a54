"""The layout of a sparse Cholesky factor as a tree of small dense blocks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import spilu

from .record import Array

# Blocks of about this many columns keep the time inside BLAS, and hold few zeros.
_COLUMNS = 40


class Front(NamedTuple):
    """A run of the factor's columns. `rows` holds these, then the later rows that they fill."""

    start: int
    stop: int
    rows: Array

    @property
    def below(self) -> Array:
        """The later rows. The front of the first of them holds them all."""
        return self.rows[self.stop - self.start :]


def band_fronts(size: int, width: int) -> list[Front]:
    """Return the fronts of a band with this many diagonals."""
    return [
        Front(k, min(k + _COLUMNS, size), np.arange(k, min(k + _COLUMNS + width - 1, size)))
        for k in range(0, size, _COLUMNS)
    ]


def _elimination_tree(lower: sparse.csr_matrix) -> list[int]:
    """Return each column's parent, or -1, by the algorithm of Liu (1986)."""
    size, starts, columns = lower.shape[0], lower.indptr.tolist(), lower.indices.tolist()
    parent, ancestor = [-1] * size, [-1] * size
    for row in range(size):
        for node in columns[starts[row] : starts[row + 1]]:
            while node != -1 and node < row:
                following, ancestor[node] = ancestor[node], row
                if following == -1:
                    parent[node] = row
                node = following
    return parent


def _subtrees(parent: list[int]) -> Array:
    """Cut a tree into connected pieces, and return the top of each node's piece."""
    sizes, tops = [1] * len(parent), list(range(len(parent)))
    for node, above in enumerate(parent):
        if above >= 0 and sizes[node] < _COLUMNS and sizes[above] < 3 * _COLUMNS:
            sizes[above] += sizes[node]
            tops[node] = above
    for node in reversed(range(len(parent))):
        tops[node] = tops[tops[node]]
    return np.array(tops)


def minimum_degree_fronts(pattern: sparse.csr_matrix) -> tuple[Array, list[Front]]:
    """Return an order of a symmetric pattern that keeps its factor sparse, and the fronts."""
    size = pattern.shape[0]
    # SciPy gives SuperLU's order only with a factor; an incomplete one costs next to nothing.
    dominant = sparse.csc_matrix(pattern.sign() + 1e3 * size * sparse.identity(size))
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    order = np.argsort(spilu(dominant, drop_tol=0.5, fill_factor=1, **options).perm_c)
    parent = _elimination_tree(sparse.tril(pattern[order][:, order], format="csr"))
    tops = _subtrees(parent)
    # Any order that keeps children before their parents has the same fill. Depth first, few
    # fronts wait for their parents at once.
    above = np.where(np.less(parent, 0), size, parent)
    tree = sparse.csr_matrix((np.ones(size), (above, np.arange(size))), (size + 1, size + 1))
    finish = np.argsort(depth_first_order(tree, size, return_predecessors=False)[::-1])
    order = order[np.lexsort((finish[:size], finish[tops]))]
    edges = np.append(0, np.cumsum(np.unique(finish[tops], return_counts=True)[1])).tolist()
    ordered, front_of = pattern[order][:, order], np.repeat(range(len(edges) - 1), np.diff(edges))
    passed_up: list[list[Array]] = [[] for _ in edges]
    fronts = []
    for start, stop, parts in zip(edges, edges[1:], passed_up, strict=False):
        linked = ordered.indices[ordered.indptr[start] : ordered.indptr[stop]]
        rows = np.unique(np.concatenate([linked, *parts]))
        front = Front(start, stop, rows[rows >= start])
        if len(front.below):
            passed_up[front_of[front.below[0]]].append(front.below)
        fronts.append(front)
    return order, fronts
