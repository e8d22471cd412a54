"""The base of all models."""

from __future__ import annotations

import inspect
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools import numdiff

from .._inputs.messages import caller_depth, warn
from .._inputs.options import reject_unknown
from .._inputs.population import Areas
from .._inputs.sample import Sample
from .._inputs.source import Source
from .._numerics.record import Array
from .._saving.codec import Saved, carries_data
from ..exceptions import InputError

M = TypeVar("M", bound="SmallAreaModel")


def caller_variables(eval_env: Any) -> Any:
    """Return the variables of the code that called into saestat."""
    if isinstance(eval_env, dict):
        return eval_env
    try:
        return patsy.EvalEnvironment.capture(eval_env, reference=caller_depth()).namespace
    except (TypeError, ValueError):
        raise InputError("eval_env must be a stack depth, a dict or an EvalEnvironment.") from None


class SmallAreaModel(Saved, LikelihoodModel):
    """A model whose whole state is one record, `_data`, with a field `sample`.

    A subclass reads its input in `__init__`, passes the record to `_attach`, and supplies
    `fit`, `_areas` and `_loglike`.
    """

    _data: Any

    @classmethod
    def from_formula(
        cls: type[M],
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        missing: str = "drop",
        eval_env: Any = 0,
        **kwargs: Any,
    ) -> M:
        """Create the model from a formula and a table.

        Parameters
        ----------
        formula : str
            A patsy formula, such as ``"y ~ x + C(region)"``.
        data : DataFrame
            A pandas or Polars frame, or a dict of columns. It is never changed.
        subset : array_like, optional
            A mask over the rows, or labels of the index. It applies to every input.
        missing : {"drop", "raise"}
            What to do with incomplete rows.
        eval_env : int or dict
            Where to look for the formula's other names; 0 is the caller.
        **kwargs
            The keywords of the class. Those that give a value for each row take a column
            name, a Series (aligned by index) or an array.

        Returns
        -------
        model
        """
        keywords = list(inspect.signature(cls.__init__).parameters)[3:]
        if "kwargs" not in keywords:
            reject_unknown(f"{cls.__name__}.from_formula", kwargs, keywords)
        source = Source.of_table(data, formula, subset, caller_variables(eval_env))
        return cls(source, None, missing=missing, **kwargs)

    def _attach(self, spec: Any) -> None:
        """Adopt a record, and set up what statsmodels expects of a model."""
        self._data = spec
        sample: Sample = spec.sample
        rows, names = sample.rows, list(sample.names)
        y: Any = np.zeros(1) if rows is None else rows.y
        x: Any = np.zeros((1, len(names))) if rows is None else rows.x
        if sample.pandas:
            index = None if rows is None else rows.index
            y = pd.Series(y, index, name=sample.response, copy=False)
            x = pd.DataFrame(x, index, names, copy=False)
        # The input is checked already; hasconst=False spares statsmodels' passes over it.
        LikelihoodModel.__init__(self, y, x, hasconst=False)
        self.data.xnames, self.data.ynames = names, sample.response
        self.k_constant = self.data.k_constant = int(
            any(not b.factors for b in sample.design.blocks)
        )
        self.formula = sample.formula
        self.nobs = sample.nobs
        self.df_model = len(names) - self.k_constant
        self.df_resid = sample.nobs - len(names)
        if rows is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None

    def _parts(self) -> dict[str, Any]:
        return {"spec": self._data}

    @classmethod
    def _from_parts(cls: type[M], **parts: Any) -> M:
        model = cls.__new__(cls)
        model._attach(parts["spec"])
        return model

    def _without_data(self: M) -> M:
        """Return a copy that holds no record of the sample."""
        sample = self._data.sample.replace(rows=None)
        for factor in sample.design.factors:
            if any(map(carries_data, factor.objects.values())):
                warn(
                    f"A function in the term {factor.name} refers to a table or an array, which "
                    "is saved with it and may hold records. Compute that column beforehand."
                )
        return self._from_parts(spec=self._data.replace(sample=sample))

    def _areas(self, exog: Any) -> Areas:
        """Return the model's own table of areas, or read another."""
        raise TypeError(f"{type(self).__name__} predicts no areas")

    def _variance_count(self) -> int:
        """Return the number of variance parameters."""
        return 1

    def _loglike(self, beta: Array, variances: Array | None) -> float:
        """Return the full log-likelihood, maximised over the variances if they are None."""
        raise TypeError(f"{type(self).__name__} has no likelihood")

    def loglike(self, params: Any) -> float:
        """Return the full normal log-likelihood, constants included.

        Parameters
        ----------
        params : array_like
            The coefficients, optionally followed by the variance parameters in the order
            of ``results.variance_components``. If those are left out, the likelihood is
            maximised over them, so that ``loglike(results.params)`` is ``results.llf``
            for an ML fit.

        Returns
        -------
        float
        """
        params, p = np.asarray(params, dtype=float), len(self.exog_names)
        if params.shape not in ((p,), (p + self._variance_count(),)):
            raise InputError(
                f"params must hold the {p} coefficients, optionally followed by "
                f"{self._variance_count()} variance parameter(s)."
            )
        return self._loglike(params[:p], params[p:] if len(params) > p else None)

    def _steps(self, params: Any, size: float) -> Array:
        params = np.abs(np.asarray(params, dtype=float))
        return size * np.where(params > 0, params, 1)

    def score(self, params: Any) -> Array:
        """Return the numerical gradient of `loglike`."""
        steps = self._steps(params, 1e-5)
        return np.ravel(
            numdiff.approx_fprime(np.asarray(params, float), self.loglike, steps, centered=True)
        )

    def hessian(self, params: Any) -> Array:
        """Return the numerical Hessian of `loglike`."""
        steps = self._steps(params, 1e-3)
        return np.asarray(numdiff.approx_hess(np.asarray(params, float), self.loglike, steps))

    def information(self, params: Any) -> Array:
        """Return the observed information, minus the Hessian."""
        return -self.hessian(params)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return the regression part for a design matrix, by default the sample's.

        For estimates of areas, use the results' ``predict``.
        """
        x = self._data.sample.require_rows("predict").x if exog is None else np.asarray(exog, float)
        return np.asarray(x @ np.asarray(params, dtype=float))
