"""The statsmodels wrapper that `fit` returns."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import cache
from typing import Any

from statsmodels.base.wrapper import ResultsWrapper

from .._numerics.record import Array
from .._saving import codec


class SmallAreaResultsWrapper(ResultsWrapper):
    """Labels the coefficients and per-row values of results whose data came with labels."""

    _wrap_attrs = dict.fromkeys(("params", "bse", "tvalues", "pvalues"), "columns") | {
        "normalized_cov_params": "cov"
    }

    __reduce_ex__ = codec.reduce

    def __init__(self, results: Any) -> None:
        self.__dict__.update(_results=results, __doc__=results.__doc__)
        if not results._sample.pandas:
            _teach_stargazer()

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


def unwrap(results: Any) -> Any:
    """Return the results inside a wrapper, and anything else as it is."""
    return results._results if isinstance(results, SmallAreaResultsWrapper) else results


@cache
def _teach_stargazer() -> None:
    """Let stargazer, if it is installed, read fits of arrays: it needs labelled coefficients."""
    try:
        importlib.import_module("stargazer.stargazer")
        translators = importlib.import_module("stargazer.translators")
        extract = translators.statsmodels.extract_model_data
    except (ImportError, AttributeError):
        return

    def labelled(wrapper: SmallAreaResultsWrapper) -> Any:
        parts, data = wrapper._results._parts(), wrapper.model._data
        model = wrapper.model._from_parts(data.replace(sample=data.sample.replace(pandas=True)))
        return extract(
            SmallAreaResultsWrapper(wrapper._results._from_parts(**parts | {"model": model}))
        )

    translators.register_class(SmallAreaResultsWrapper, labelled)
