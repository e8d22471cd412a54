"""The Fay-Herriot interval that allows for estimated sampling variances.

The variances are freed of the bias that unequal weights give them, and shrunk toward a
common unit variance (Smyth 2004). The model is refitted to them by adjusted REML. The
MSE of the estimate is that of the refit's prediction plus the square of their distance, and the
quantile is Student's, on the degrees of freedom that Satterthwaite's rule gives the MSE.
"""

from __future__ import annotations

import numpy as np

from ..._numerics.record import Array
from ...survey._smoothing.fit import shrink_variances_eb
from .fit import SampledAreas


def shrunk_variances(data: SampledAreas, d: Array, quality: Array | None) -> tuple[Array, Array]:
    """Return a batch's variances and degrees of freedom; known ones stay as they are."""
    d, df, noisy = d.copy(), np.full(d.shape, np.inf), ~data.exact
    if data.df is not None:
        if quality is None:
            quality = np.stack([data.df + 1, np.ones_like(data.df), data.df], axis=-1)
        d[:, noisy], df[:, noisy] = shrink_variances_eb(d[:, noisy], quality[..., noisy, :])
    return d, df


def satterthwaite_df(mse: Array, gamma: Array, var_a: Array | float, d2_by_df: Array) -> Array:
    """Return 2 mse^2 / var(mse), with var(mse) = B^4 var(A_hat) + 2 gamma^4 D^2 / df."""
    var_mse = (1 - gamma) ** 4 * var_a + 2 * gamma**4 * d2_by_df
    df = np.divide(2 * mse**2, var_mse, out=np.full_like(mse, np.inf), where=var_mse > 0)
    return np.clip(df, 1, 1e9)
