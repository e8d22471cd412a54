"""The parameters of the temporal model, between the engine's form and the reported one.

The engine takes the variance of AR(1) effects themselves, which stays put as rho nears one.
Rao and Yu (1994) report that of their innovations, which is 1 - rho^2 times as large.
"""

from __future__ import annotations

import numpy as np

from ..._mixed.panel import Panel
from ..._mixed.spatial import LARGEST_RHO
from ..._numerics.record import Array


def error_correlations(corr: Array, steps: Array) -> Array:
    """Return the errors' correlations between periods, from those by lag or that at lag one."""
    lag = np.abs(steps[:, None] - steps)
    if corr.ndim == 0:
        return np.asarray(corr**lag)
    return np.r_[1, corr, 0][np.minimum(lag, len(corr) + 1)]


def reported(panel: Panel, theta: Array) -> dict[str, tuple[float, Array]]:
    """Return the parameters by name with their gradients; NaN at a correlation's bound."""
    names = ["sigma2_v", "rho_space", "sigma2_time", "rho_time"]
    if panel.split == 1:
        names.remove("rho_space")
    values, slopes = theta.copy(), np.eye(len(theta))
    if panel.time.kind == "ar1":
        variance, rho = theta[-2:]
        values[-2] = variance * (1 - rho**2)
        slopes[-2, -2:] = 1 - rho**2, -2 * rho * variance
    held = (np.roll(theta, 1) == 0) | (np.abs(theta) == LARGEST_RHO)
    slopes[held & ~panel.is_variance] = np.nan
    return dict(zip(names, zip(values.tolist(), slopes, strict=True), strict=False))


def engine_form(panel: Panel, values: Array) -> Array | None:
    """Undo `reported`; None for impossible values."""
    if not np.where(panel.is_variance, values >= 0, np.abs(values) < 1).all():
        return None
    theta = values.copy()
    if panel.time.kind == "ar1":
        theta[-2] /= 1 - theta[-1] ** 2
    return theta
