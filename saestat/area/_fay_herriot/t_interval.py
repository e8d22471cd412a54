"""The Fay-Herriot interval that allows for estimated sampling variances.

The variances are freed of the bias that unequal weights give them, and shrunk toward a
common unit variance (Smyth 2004). The model is refitted to them by adjusted REML, and the
quantile is Student's, on the degrees of freedom that Satterthwaite's rule gives the MSE.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from ..._inference.intervals import Interval
from ..._numerics.linalg import dot
from ..._numerics.record import Array
from ...survey._smoothing.fit import shrink_variances_eb
from .fit import AreaMethod, fit_areas

if TYPE_CHECKING:
    from .predictor import AreaPredictor


def t_intervals(
    predictor: AreaPredictor, y: Array, d: Array, quality: Array | None = None
) -> Interval:
    """Return the (batch, areas) intervals of data sets on the predictor's design.

    `quality` is that of `variance_quality`, for all data sets or for each.
    """
    data, spread = predictor.data, predictor.to_domains
    df = np.full(d.shape, np.inf)
    if data.df is not None:
        if quality is None:
            quality = np.stack([data.df + 1, np.ones_like(data.df), data.df], axis=-1)
        d, noisy = d.copy(), ~data.exact
        d[:, noisy], df[:, noisy] = shrink_variances_eb(d[:, noisy], quality[..., noisy, :])

    m, p = data.x.shape
    method, regression = AreaMethod("areml" if m > p + 2 else "aml"), data.regression(y, d)
    fit = fit_areas(regression, method)
    refit = dataclasses.replace(predictor, data=data.replace(df=df), method=method)
    centre, gamma = refit._blup(fit.sigma2_v, fit.beta, y, d)
    terms = refit._terms(fit, regression, y, d)
    # The adjustment lifts g1 by about what 2 g3 would add, so neither g3 nor its bias enters.
    mse = terms["g1"] + terms["g2"] + terms.get("g4", 0)

    gamma, w = gamma * (not predictor.synthetic), regression.precision(fit.sigma2_v)
    var_a = 1 / (dot(w, w) / 2 + fit.sigma2_v**-2)
    var_mse = (1 - gamma) ** 4 * var_a[:, None] + 2 * gamma**4 * spread(d * d / df)
    df = np.divide(2 * mse**2, var_mse, out=np.full_like(mse, np.inf), where=var_mse > 0)
    scale = np.where(fit.converged[:, None], np.sqrt(np.maximum(mse, 0)), np.nan)
    return Interval(centre, scale, df=np.clip(df, 1, 1e9))


def student_interval(predictor: AreaPredictor) -> Interval:
    """Return the interval of the real data, on the model's scale.

    It needs three sampled areas. Known variances are used as they are.
    """
    data = predictor.data
    batch = t_intervals(predictor, data.y[None], data.sampling_var[None], data.quality)
    assert batch.df is not None
    return Interval(batch.centre[0], batch.scale[0], df=batch.df[0])
