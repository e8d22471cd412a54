"""Areas by periods: an effect v for each area, and a series of effects u within it.

A *cell* is an area in a period, and its effect is v + u. The rows are the sampled cells, and
their errors may be correlated within an area. With B the covariance of an area's u and errors,

    K = B^-1,   h = K 1,   w = 1'K 1,

the area's rows are one observation of v with precision w. The law of v does the rest, so the work
is a small inverse for each area and at most one sparse factor. A map alone is a single period.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._numerics.linalg import batch_matmul, dot, indicator_matrix, inverse, square_root
from .._numerics.probes import probes
from .._numerics.record import Array
from .covariance import Correlation, Covariance, Factor, Loads, Variance
from .spatial import LARGEST_RHO, AreaPrior, Independent

TIME_EFFECTS = ("ar1", "random_walk", "independent")
_MOST_EXACT = 1000


@dataclass(frozen=True)
class TimeEffects:
    """The law of u: one of TIME_EFFECTS, or None for no u. `steps` counts the periods from zero."""

    kind: str | None
    steps: Array

    def parameters(self, typical: float) -> tuple[Variance | Correlation, ...]:
        """Return the variance, of u itself under AR(1), and then any autocorrelation."""
        if self.kind == "ar1":
            return Variance(typical), Correlation((-LARGEST_RHO, LARGEST_RHO))
        return () if self.kind is None else (Variance(typical),)

    def matrices(self, theta: Array) -> tuple[Array, list[Array]]:
        """Return the covariance of an area's u, and its derivatives."""
        lag = np.abs(self.steps[:, None] - self.steps)
        if self.kind is None:
            return np.zeros(lag.shape), []
        if self.kind == "ar1":
            shape = theta[1] ** lag
            return theta[0] * shape, [shape, theta[0] * lag * theta[1] ** np.maximum(lag - 1, 0)]
        walk = np.minimum.outer(self.steps, self.steps) + 1.0
        shape = walk if self.kind == "random_walk" else np.eye(len(lag))
        return theta[0] * shape, [shape]


class Panel(Covariance):
    """The covariance of the sampled cells. The parameters are those of v, then those of u.

    Parameters
    ----------
    space : AreaPrior
    time : TimeEffects
    cells : ndarray
        Each row's area times the number of periods, plus its period.
    error_var : ndarray
    error_corr : ndarray
        The (periods, periods) correlations of an area's errors.
    """

    def __init__(
        self, space: AreaPrior, time: TimeEffects, cells: Array, error_var: Array, error_corr: Array
    ) -> None:
        self.space, self.time, self.cells, self.error_var = space, time, cells, error_var
        self.shape = space.size, len(time.steps)
        self.size = space.size * len(time.steps)
        sd = self.grid(np.sqrt(error_var)[:, None])
        self.errors = sd * error_corr * sd.swapaxes(1, 2)
        self.observed = (sd > 0) & (sd > 0).swapaxes(1, 2)
        # An unsampled cell is an independent row of variance one, which changes no determinant.
        self.padded_errors = np.where(self.observed, self.errors, np.eye(self.shape[1]))
        typical = float(np.median(error_var))
        spatial = space.parameters(typical * self.observed.any(axis=(1, 2)).sum() / len(cells))
        self.parameters, self.split = spatial + time.parameters(typical), len(spatial)

    @classmethod
    def of_map(cls, space: AreaPrior, sampled: Array, error_var: Array) -> Panel:
        """Return the model of one period, whose rows are the areas `sampled`."""
        return cls(space, TimeEffects(None, np.zeros(1, int)), sampled, error_var, np.ones((1, 1)))

    def grid(self, columns: Array) -> Array:
        """Turn (rows, c) into (areas, periods, c), with zeros where there is no sample."""
        out = np.zeros((self.size, columns.shape[1]))
        out[self.cells] = columns
        return out.reshape(*self.shape, -1)

    def rows(self, grid: Array) -> Array:
        """Undo `grid`."""
        return grid.reshape(self.size, -1)[self.cells]

    def block_diagonal(self, blocks: Array) -> sparse.csr_array:
        """Return the sparse matrix of cells by cells that has a block for each area."""
        areas, periods = self.shape
        return indicator_matrix(np.arange(self.size) // periods, areas, blocks.reshape(-1, periods))

    def times_errors(self, columns: Array) -> Array:
        """Multiply by the covariance of the rows' errors."""
        return self.rows(batch_matmul(self.errors, self.grid(columns)))

    def at(self, theta: Array) -> PanelFactor:
        """Return V(theta)."""
        return PanelFactor(self, theta, self.observed)

    def prior(self, theta: Array) -> PanelFactor:
        """Return the law of the effects without any data."""
        return PanelFactor(self, theta, np.zeros_like(self.observed))

    def information(self, theta: Array) -> Array:
        """Return tr(V^-1 V_k V^-1 V_l) / 2."""
        return self.at(theta).sensitivity[0]


class PanelFactor(Factor):
    """The panel at given parameters. Its one effect has an entry for each cell."""

    def __init__(self, panel: Panel, theta: Array, observed: Array) -> None:
        self.panel = panel
        self.time_cov, self.time_slopes = panel.time.matrices(theta[panel.split :])
        self.blocks = panel.padded_errors + self.time_cov * observed
        self.k = inverse(self.blocks) * observed
        self.h = self.k.sum(axis=2)
        self.area = panel.space.given(theta[: panel.split], self.h.sum(axis=1))
        # Given the data, a cell's effect follows v by this share.
        self.follows = 1 - self.h @ self.time_cov

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.blocks)

    def logdet(self) -> float:
        """Return log|V|."""
        return 2 * float(np.log(np.einsum("itt->it", self._roots)).sum()) + self.area.logdet

    def _solved(self, columns: Array) -> tuple[Array, Array]:
        """Return the grid of V^-1 columns, and the v that the columns predict."""
        within = batch_matmul(self.k, self.panel.grid(columns))
        effects = self.area.times(within.sum(axis=1))[:, None]
        return within - self.h[:, :, None] * effects, effects

    def solve(self, columns: Array) -> Array:
        """Return V^-1 columns."""
        return self.panel.rows(self._solved(columns)[0])

    def effects(self, columns: Array) -> list[Array]:
        """Return the effects of the cells that each column, taken as residuals, predicts."""
        solved, effects = self._solved(columns)
        return [(effects + batch_matmul(self.time_cov, solved)).reshape(self.panel.size, -1)]

    def slopes(self, columns: Array) -> list[Array]:
        """Return the derivatives of cov(cells, rows) times columns, each as a grid."""
        grid = self.panel.grid(columns)
        spatial = [np.broadcast_to(s[:, None], grid.shape) for s in self.area.slopes(grid.sum(1))]
        return spatial + [slope @ grid for slope in self.time_slopes]

    def products(self, columns: Array) -> Array:
        """Return columns' V_k columns."""
        return np.array([columns.T @ self.panel.rows(slope) for slope in self.slopes(columns)])

    def traces(self) -> Array:
        """Return tr(V^-1 V_k); an area's block of V^-1 is K - N_ii h h'."""
        total = self.k.sum(axis=0) - (self.h.T * self.area.variances()) @ self.h
        return np.append(self.area.traces(), [(total * slope).sum() for slope in self.time_slopes])

    def inverse_diagonal(self) -> Array:
        """Return the diagonal of V^-1."""
        diagonal = np.einsum("itt->it", self.k) - self.area.variances()[:, None] * self.h**2
        return self.panel.rows(diagonal)[:, 0]

    def gamma(self) -> Array:
        """Return the weight of each row in the prediction of its own cell."""
        through_area = self.follows * self.area.variances()[:, None] * self.h
        return self.panel.rows(dot(self.k, self.time_cov) + through_area)[:, 0]

    @cached_property
    def _within(self) -> Array:
        """The covariance of each area's u, given the data and v."""
        return self.time_cov - self.time_cov @ self.k @ self.time_cov

    def times_covariance(self, columns: Array) -> Array:
        """Multiply (cells, c) columns by the covariance of the cells' effects given the data."""
        grid, follows = columns.reshape(*self.panel.shape, -1), self.follows[:, :, None]
        shared = follows * self.area.times((follows * grid).sum(axis=1))[:, None]
        return (batch_matmul(self._within, grid) + shared).reshape(columns.shape)

    @cached_property
    def _parts(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`_within` and `follows` as sparse matrices with a row for each cell."""
        areas, periods = self.panel.shape
        follows = indicator_matrix(
            np.repeat(np.arange(areas), periods), areas, self.follows.ravel()
        )
        return self.panel.block_diagonal(self._within), follows

    def variance(self, loads: Loads) -> Array:
        """Return the variance of each domain's effect; a domain lies within one area."""
        (load,), (within, follows) = loads, self._parts
        shared = (load @ follows).power(2) @ self.area.variances()
        return np.maximum((load @ within).multiply(load).sum(axis=1), 0) + shared

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the effects of all cells, and the errors of the rows."""
        panel = self.panel
        area = self.area.correlate(rng.standard_normal((panel.space.noises * panel.shape[0], 1)))
        effects = area + rng.standard_normal(panel.shape) @ square_root(self.time_cov)
        errors = np.linalg.cholesky(panel.padded_errors) @ rng.standard_normal((*panel.shape, 1))
        return effects.ravel(), panel.rows(errors)[:, 0]

    def _responses(self) -> Array:
        """Return columns Y with Y Y' = V; for independent areas, on V's diagonal blocks alone."""
        panel, (areas, periods) = self.panel, self.panel.shape
        if isinstance(panel.space, Independent):
            columns = np.eye(periods + 1)
            between, within = np.tile(columns[0], (areas, 1)), columns[1:]
        else:
            size = panel.space.noises * areas
            noise = np.hstack(list(probes(size + panel.size, areas, _MOST_EXACT)))
            between, within = noise[:size], noise[size:].reshape(areas, periods, -1)
        return panel.rows(self.area.correlate(between)[:, None] + batch_matmul(self._roots, within))

    @cached_property
    def sensitivity(self) -> tuple[Array, Array]:
        """The information, and the (k, cells, c) derivatives of the BLUP on columns like y.

        The information is the mean of (V_k V^-1 y)' V^-1 (V_l V^-1 y) / 2. The derivatives give
        the covariance of any combination of one area's cells.
        """
        slopes = self.slopes(self.solve(self._responses()))
        on_rows = np.array([self.panel.rows(slope) for slope in slopes])
        solved, moves = np.empty_like(on_rows), np.empty((len(slopes), *slopes[0].shape))
        for k, slope in enumerate(slopes):
            grid, effects = self._solved(on_rows[k])
            solved[k] = self.panel.rows(grid)
            moves[k] = slope - effects - batch_matmul(self.time_cov, grid)
        information = np.tensordot(on_rows, solved, ((1, 2), (1, 2)))
        return (information + information.T) / 4, moves.reshape(len(slopes), self.panel.size, -1)
