"""The base of all models."""

from __future__ import annotations

from abc import ABC, ABCMeta, abstractmethod
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools import numdiff

from .._inputs.design_matrix import ModelMatrix
from .._inputs.messages import caller_depth
from .._inputs.population import Areas
from .._inputs.sample import Sample
from .._inputs.source import Source
from .._inputs.threads import one_at_a_time
from .._numerics.record import Array, Record
from .._saving import codec
from .._saving.leftovers import warn_of_leftovers
from ..exceptions import InputError
from .docstrings import document_formula

M = TypeVar("M", bound="SmallAreaModel")


def caller_variables(eval_env: Any) -> Any:
    """Return the variables of the code that called into saestat."""
    if isinstance(eval_env, dict):
        return eval_env
    try:
        return patsy.EvalEnvironment.capture(eval_env, reference=caller_depth()).namespace
    except (TypeError, ValueError):
        raise InputError("eval_env must be a stack depth, a dict or an EvalEnvironment.") from None


@dataclass(frozen=True, eq=False)
class ModelData(Record, ABC):
    """A model's checked input: its sample, and the areas to predict if it was given any."""

    sample: Sample
    areas: Areas | None

    @abstractmethod
    def with_terms(self, design: ModelMatrix, columns: list[int], formula: str | None) -> ModelData:
        """Return the input with a smaller design, which holds these columns of the present one."""

    def designs(self) -> list[ModelMatrix]:
        """Return the design of each of the model's formulas."""
        return [self.sample.design]

    def required_terms(self) -> set[str]:
        """Return the terms that `select` may not drop."""
        return set()

    def coefficients_of(self, columns: list[int]) -> list[int]:
        """Return the coefficients that remain with some columns of the design."""
        return [*columns, *range(len(self.sample.design.names), len(self.sample.names))]

    def ml_obstacle(self) -> str | None:
        """Return why the full likelihood has no maximum, if it has none."""
        return None


class SmallAreaModel(LikelihoodModel, metaclass=ABCMeta):
    """A model whose whole state is one record, `_data`.

    A subclass reads its input in `__init__` and passes the record to `_attach`. Its
    `from_formula` names the same keywords, and hands them to `_from_table`.
    """

    _data: ModelData
    __reduce_ex__ = codec.reduce

    def __init_subclass__(cls) -> None:
        method = vars(cls).get("from_formula")
        if isinstance(method, classmethod) and method.__func__.__doc__ is None:
            document_formula(cls, method.__func__)
        if "__init__" in vars(cls):
            cls.__init__ = one_at_a_time(cls.__init__)  # type: ignore[method-assign]

    @classmethod
    @one_at_a_time
    def _from_table(cls: type[M], arguments: dict[str, Any]) -> M:
        """Create the model from the `locals()` of a `from_formula`."""
        keywords = {name: value for name, value in arguments.items() if name != "cls"}
        data, formula, subset = map(keywords.pop, ("data", "formula", "subset"))
        source = Source.of_table(data, formula, subset, caller_variables(keywords.pop("eval_env")))
        return cls(source, None, **keywords)

    @abstractmethod
    def fit(self, *args: Any, **kwargs: Any) -> Any:
        """Estimate the parameters, and return the results."""

    @abstractmethod
    def _areas(self, exog: Any) -> Areas:
        """Return the model's own table of areas, or read another."""

    def _attach(self, data: ModelData) -> None:
        """Adopt a record, and set up what statsmodels expects of a model."""
        self._data, sample = data, data.sample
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
        return {"data": self._data}

    @classmethod
    def _from_parts(cls: type[M], data: ModelData) -> M:
        model = cls.__new__(cls)
        model._attach(data)
        return model

    def _without_data(self: M) -> M:
        """Return a copy that holds no record of the sample."""
        sample = self._data.sample.replace(rows=None)
        for design in self._data.designs():
            warn_of_leftovers(design, sample.nobs)
        return self._from_parts(self._data.replace(sample=sample))

    def _variance_count(self) -> int:
        """Return the number of variance parameters."""
        return 1

    def _loglike(self, beta: Array, variances: Array | None) -> float:
        """Return the full log-likelihood, maximised over the variances if they are None."""
        raise InputError(f"{type(self).__name__} has no likelihood.")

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
