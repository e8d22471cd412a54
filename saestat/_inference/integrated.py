"""The default interval, which integrates over the uncertain variances of the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._numerics.domain_map import DomainMap
from .._numerics.linalg import quadratic
from .._numerics.record import Array, Record
from .._numerics.variance_rule import is_precise, variance_rule
from .intervals import Interval


@dataclass(frozen=True, eq=False)
class VariancePosterior(Record):
    """What the errors of an estimator would be, were the variances known to be at some nodes.

    The first node is the fit itself, and may have no weight. `_numerics.variance_rule` makes
    such nodes. A `BatchPredictor` adds a leading batch axis.

    Attributes
    ----------
    weights : ndarray
        (nodes,) posterior probabilities.
    shift : ndarray
        (nodes, areas): the prediction at a node, less the estimate.
    mse : ndarray
        (nodes, areas): the MSE of that prediction at known variances, such as g1 + g2.
    df : ndarray or float
        The degrees of freedom of the MSE in variances that the nodes leave out.
    shared : callable, optional
        For a node's number, the (areas, p) loadings on errors that areas share, and their
        covariance, as in `ErrorCovariance`. Without it, sums take the areas as independent.
    between : callable, optional
        For a node's number, the `between` of `ErrorCovariance`.
    """

    weights: Array
    shift: Array
    mse: Array
    df: Array | float = np.inf
    shared: Callable[[int], tuple[Array, Array]] | None = None
    between: Callable[[int], Callable[[Array], Array]] | None = None

    def interval(self, estimate: Array, mse: Array, reference: Array | None) -> Interval:
        """Return the interval about an estimate, never shorter than the normal one from `mse`.

        At a node the squared error is v = mse + shift^2. The mixture of these normal errors is
        replaced by the Student distribution whose log v has the same mean and variance.

        `reference` is the MSE for which the nodes stand. Pass `mse` itself if it is the model's
        formula, and None, for the MSE at the first node, if it comes from resampling. Then v
        moves by mse - reference, except that a v below the reference falls only in proportion.
        """
        reference = self.mse[..., 0, :] if reference is None else reference
        squares, base = self.mse + self.shift**2, reference[..., None, :]
        with np.errstate(divide="ignore", invalid="ignore"):
            gap = np.where(mse == reference, 0, mse - reference)[..., None, :]
            squares += np.where((gap < 0) & (squares < base), gap * squares / base, gap)
            logs = np.log(np.maximum(squares, 1e-300))
            mean = np.einsum("...k,...ki->...i", self.weights, logs)
            spread = np.einsum("...k,...ki->...i", self.weights, (logs - mean[..., None, :]) ** 2)
        # trigamma(half) = spread, solved to within 5% of half, and 0.1% from half = 1 upward.
        half = np.maximum(1 / np.maximum(spread, 1e-9) + 0.5 / (1 + spread / 6), 0.5)
        scale = np.exp((mean + special.digamma(half) - np.log(half)) / 2)
        certain = (mse == 0) & ((reference > 0) | (self.mse[..., -1, :] == 0))
        df = 1 / (0.5 / half + 1 / self.df)
        return Interval(estimate, np.where(certain, 0, scale), df=df, least=np.sqrt(mse))

    def scaled(self, slope: Array) -> VariancePosterior:
        """Return that of a function of each area's value, from the function's slope there."""
        shared, between = self.shared, self.between

        def loadings(node: int) -> tuple[Array, Array]:
            assert shared is not None
            loading, cov = shared(node)
            return loading * slope[:, None], cov

        def products(node: int) -> Callable[[Array], Array]:
            assert between is not None
            times = between(node)
            return lambda columns: slope[:, None] * times(slope[:, None] * columns)

        return self.replace(
            shift=self.shift * slope,
            mse=self.mse * slope**2,
            shared=shared and loadings,
            between=between and products,
        )

    def summed(
        self, mean: Callable[[Array, int], Array], linked: Callable[..., Array] | None = None
    ) -> VariancePosterior:
        """Return that of weighted means of areas; `mean` and `linked` are those of `Regions`."""

        def mse(node: int) -> Array:
            if self.shared is None:
                return mean(self.mse[node], 2)
            loading, cov = self.shared(node)
            independent = np.maximum(self.mse[node] - quadratic(loading, cov), 0)
            cross = mean(linked(self.between(node)), 1) if self.between and linked else 0
            return mean(independent, 2) + cross + quadratic(mean(loading.T, 1).T, cov)

        mses, df = np.stack([mse(node) for node in range(len(self.weights))]), self.df
        if np.ndim(df):
            # Satterthwaite's rule, for variances that each area estimates by itself.
            with np.errstate(divide="ignore", invalid="ignore"):
                df = np.fmax(mses[0] ** 2 / mean(self.mse[0] ** 2 / df, 4), np.min(df))
        return VariancePosterior(self.weights, mean(self.shift, 1), mses, df)


def approximate_posterior(
    fitted: float, d: Array, lost: int, to_domains: DomainMap, *, synthetic: bool = False
) -> VariancePosterior | None:
    """Return a stand-in for an estimator that shrinks like the EBLUP but has no likelihood.

    The sampled areas have the variances a + d about a regression with `lost` coefficients. Their
    squared residuals, in the likelihood and in the shifts, are replaced by their fitted
    expectations, so that no outlier has a say.
    """
    m, expected, estimate = len(d), fitted + d, np.array([fitted])
    if is_precise(estimate, 1 / expected[None]):
        return None

    def loglike(a: Array) -> Array:
        total = a[..., None] + d
        return -(np.log(total) + expected / total).mean(axis=-1) * max(m - lost, 1) / 2

    (nodes,), (weights,) = variance_rule(loglike, estimate, np.median(d, keepdims=True))
    precision = 1 / (nodes[:, None] + d)
    gamma = np.zeros_like(precision) if synthetic else nodes[:, None] * precision
    rest, var_mean = 1 - to_domains(gamma), 1 / precision.sum(axis=1)
    mse = nodes[:, None] * rest + lost * var_mean[:, None] * rest**2
    mse += to_domains((gamma - gamma[0]) ** 2 * expected)

    def shared(node: int) -> tuple[Array, Array]:
        return rest[node, :, None], var_mean[node, None, None]

    return VariancePosterior(weights, np.zeros_like(mse), mse, shared=shared)
