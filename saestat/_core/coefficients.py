"""The statsmodels side of every result: coefficients, their tests, and saving."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper

from .._inputs import options
from .._inputs.sample import Sample
from .._numerics.record import Array
from .._saving import codec
from .._saving.codec import File, Saved
from ..exceptions import InputError
from .model import SmallAreaModel


class CoefficientResults(Saved, LikelihoodModelResults):
    """Results whose whole state is their model and one record, `_state`.

    A subclass supplies `_coefficients`, `_variances`, `_fitted`, `llf`, `method` and
    `converged`.
    """

    model: SmallAreaModel
    method: str
    converged: bool

    def __init__(self, model: SmallAreaModel, outcome: Any) -> None:
        self.model, self._state = model, outcome
        params, cov = self._coefficients()
        LikelihoodModelResults.__init__(self, model, params, (cov + cov.T) / 2)
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid
        self.cov_type = "nonrobust"

    def _coefficients(self) -> tuple[Array, Array]:
        """Return the coefficients and their covariance, in the user's units."""
        raise TypeError(f"{type(self).__name__} has no coefficients")

    def _variances(self) -> dict[str, tuple[float, float]]:
        """Return each variance parameter's estimate and standard error."""
        return {}

    def _fitted(self) -> Array:
        """Return the fitted value of each row of the sample, area effects included."""
        return np.asarray(self.model.predict(self.params))

    @property
    def _sample(self) -> Sample:
        return self.model._data.sample

    @property
    def _restricted(self) -> bool:
        """Whether `llf` is a restricted likelihood."""
        return False

    @property
    def variance_components(self) -> pd.DataFrame:
        """The variance parameters in natural units, with their asymptotic standard errors."""
        return pd.DataFrame.from_dict(self._variances(), orient="index", columns=["estimate", "se"])

    @cached_property
    def _parameter_count(self) -> int:
        return len(self.params) + self.model._variance_count()

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting coefficients and variance parameters."""
        return float(2 * self._parameter_count - 2 * self.llf)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting coefficients and variance parameters."""
        return float(np.log(self.nobs) * self._parameter_count - 2 * self.llf)

    @property
    def fittedvalues(self) -> Array | None:
        """The fitted values of the sample, area effects included; None after `remove_data`."""
        return None if self._sample.rows is None else self._fitted()

    @property
    def resid(self) -> Array | None:
        """The response less the fitted values; None after `remove_data`."""
        return None if self._sample.rows is None else self._sample.rows.y - self._fitted()

    def _coefficient_interval(self, alpha: Any) -> Any:
        ends = LikelihoodModelResults.conf_int(self, options.level(alpha))
        return pd.DataFrame(ends, self.model.exog_names) if self._sample.pandas else ends

    def wald_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None, **kwargs: Any) -> Any:
        """Test linear restrictions jointly, as statsmodels does; the statistic is a float.

        The restrictions are rescaled first, so that the units of the covariates cannot
        make their covariance look singular.
        """
        kwargs.setdefault("scalar", True)
        if cov_p is None and invcov is None:
            try:
                constraint = patsy.DesignInfo(self.model.exog_names).linear_constraint(r_matrix)
            except (patsy.PatsyError, ValueError) as error:
                raise InputError(f"The restrictions cannot be read: {error}") from None
            sd = np.sqrt(np.diag(self.cov_params(r_matrix=constraint.coefs)))[:, None]
            r_matrix = constraint.coefs / sd, constraint.constants / sd
        return LikelihoodModelResults.wald_test(
            self, r_matrix, cov_p=cov_p, invcov=invcov, **kwargs
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the formula, with all its columns together, as statsmodels does."""
        terms, identity = dict(self._sample.design.terms), np.eye(len(self.params))
        added = range(len(self._sample.design.names), len(identity))
        terms |= {self._sample.names[k]: [k] for k in added}
        tests = [(name, identity[k]) for name, k in terms.items() if len(k) > 1 or not skip_single]
        tests += extra_constraints or []
        return LikelihoodModelResults.wald_test_terms(self, True, tests, combine_terms, scalar)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse, since statsmodels needs its own formula objects for this; use `t_test`."""
        raise InputError("t_test_pairwise is not available; use t_test('C(g)[T.b] = C(g)[T.c]').")

    def _parts(self) -> dict[str, Any]:
        return {"model": self.model, "outcome": self._state, "use_t": self.use_t}

    @classmethod
    def _from_parts(cls, **parts: Any) -> Any:
        results = cls(parts["model"], parts["outcome"])
        results.use_t = parts["use_t"]
        return results

    def _without_data(self) -> Any:
        return self._from_parts(**self._parts() | {"model": self.model._without_data()})

    def remove_data(self) -> None:
        """Forget the sample's records, keeping sums by area.

        ``summary``, ``predict`` and the analytic ``mse`` still work. Other results of the
        same model keep their data.
        """
        self.__dict__ = self._without_data().__dict__

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save the results as a pickle, in a format that later versions will read.

        Parameters
        ----------
        fname : str, path or binary file
        remove_data : bool
            Leave the sample's records out of the file. This object keeps them.
        """
        results = self._without_data() if options.flag(remove_data, "remove_data") else self
        codec.save(SmallAreaResultsWrapper(results), fname)

    load = staticmethod(codec.load)


class SmallAreaResultsWrapper(Saved, ResultsWrapper):
    """Labels the coefficients and per-row values of results whose data came with labels."""

    _wrap_attrs = dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns") | {
        "normalized_cov_params": "cov"
    }

    def __init__(self, results: Any) -> None:
        self.__dict__.update(_results=results, __doc__=results.__doc__)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._results, name, value)

    def __repr__(self) -> str:
        return f"<{type(self._results).__name__}; see summary()>"

    def _parts(self) -> dict[str, Any]:
        return {"results": self._results}

    def _by_row(self, values: Array | None) -> Any:
        return None if values is None else self._results.model.data.wrap_output(values, "rows")

    @property
    def fittedvalues(self) -> Any:
        """The fitted values of the sample, area effects included."""
        return self._by_row(self._results.fittedvalues)

    @property
    def resid(self) -> Any:
        """The response less the fitted values."""
        return self._by_row(self._results.resid)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the coefficients, or of some combinations of them."""
        cov = self._results.cov_params(*args, **kwargs)
        whole = not args and kwargs.get("r_matrix") is None and kwargs.get("column") is None
        return self._results.model.data.wrap_output(cov, "cov") if whole else cov

    @property
    def save(self) -> Callable[..., None]:
        """Save the results; see the results class."""
        return self._results.save

    load = staticmethod(codec.load)
