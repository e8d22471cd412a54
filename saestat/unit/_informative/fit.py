"""The bias adjustment of Pfeffermann and Sverchkov (2007) for informative sampling."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..._numerics.linalg import dot, indicator_matrix
from ..._numerics.record import Array, Record
from .._linear.sufficient_stats import UnitDesign


@dataclass(frozen=True, eq=False)
class WeightModel(Record):
    """The fit of E(w | x, y) = k_i exp(x'a + b y) in the sample.

    Attributes
    ----------
    slope, slope_var : float
        b and its variance.
    relative_var : float
        The variance of the shift b sigma2_e, over the square of sigma2_e.
    converged : bool
    """

    slope: float
    slope_var: float
    relative_var: float
    converged: bool


def fit_weights(units: UnitDesign, y: Array) -> WeightModel:
    """Fit the model of the weights by quasi-likelihood, with the k_i profiled out.

    These equations need only the mean to be right, and stay unbiased however small the
    areas are. Variances are sandwiches over areas.
    """
    assert units.weights is not None
    codes, n = units.codes, units.layout.n
    by_area = indicator_matrix(codes, len(n)).T

    def centred(values: Array) -> Array:
        return values - ((by_area @ values).T / n).T[codes]

    # What x leaves of y within areas has the same coefficient b, and is well conditioned.
    resid = units.split(y[None])[2][0]
    sd = np.sqrt(resid @ resid / units.layout.df)
    within = np.linalg.pinv(units.layout.within) * np.sqrt(len(y))
    z = np.column_stack([centred(units.x) @ within, resid / sd])
    # Dividing by the geometric mean keeps large areas from outweighing the others.
    log_w = centred(np.log(units.weights))
    w = np.exp(log_w)
    total = by_area @ w

    def equations(theta: Array) -> tuple[Array, Array, Array]:
        expected = np.exp(z @ theta)
        expected *= (total / (by_area @ expected))[codes]
        deviation = z - ((by_area @ (z * expected[:, None])) / total[:, None])[codes]
        scores = by_area @ (deviation * w[:, None])
        return scores, scores.sum(axis=0), -(deviation.T * expected) @ deviation

    start = np.linalg.lstsq(z, log_w, rcond=None)[0]
    theta = optimize.root(lambda t: equations(t)[1:], start, jac=True, tol=1e-12).x
    scores, score, jacobian = equations(theta)
    influence = scores @ -np.linalg.pinv(jacobian)[-1] / sd
    slope, used = float(theta[-1] / sd), int((n > 1).sum())
    squares = by_area @ (resid / sd) ** 2 / units.layout.df
    both = influence + slope * (squares - (n - 1) / (n - 1).sum())
    factor = used / (used - 1)
    return WeightModel(
        slope,
        float(factor * dot(influence, influence)),
        float(factor * dot(both, both)),
        bool(np.abs(score).max() < 1e-7 * total.sum()),
    )
