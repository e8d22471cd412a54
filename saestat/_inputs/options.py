"""Checks of keywords and option values."""

from __future__ import annotations

import functools
import importlib
import inspect
import numbers
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from .._inference.parallel import ResamplingPlan
from ..exceptions import InputError
from .messages import show, suggestion, warn

F = TypeVar("F", bound=Callable[..., Any])
MOST_REPLICATES = 10_000_000
MOST_DRAWS = 1_000_000
MOST_STORED = 500_000_000

# What other packages call our keywords.
_ALIASES = {
    "area": ("groups", "group", "dom", "domain", "domains", "smp_domains", "cluster"),
    "sampling_var": ("vardir", "var", "variance", "vi", "psi"),
    "sampling_se": ("se", "sei", "error_std"),
    "pop_means": ("meanxpop", "xmean", "population"),
    "covariates": ("pop_means", "area_data"),
    "pop_size": ("popnsize", "N"),
    "census": ("pop_data", "Xnonsample"),
    "weights": ("weight", "freq_weights", "sample_weight"),
    "rng": ("seed", "random_state"),
    "n_boot": ("B", "reps", "nboot"),
    "n_draws": ("L", "MC"),
    "method": ("reml",),
}


def reject_unknown(owner: str, keywords: Iterable[str], known: Iterable[str]) -> None:
    """Raise TypeError for the first unknown keyword, with the nearest known one."""
    known = list(known)
    for name in keywords:
        if name in known:
            continue
        meant = [ours for ours, others in _ALIASES.items() if name in others and ours in known]
        hint = f" Did you mean {meant[0]!r}?" if meant else suggestion(name, known)
        if name == "weights" and owner.startswith("NestedErrorEBLUP"):
            hint = " PseudoEBLUP is the nested-error model with survey weights."
        raise TypeError(f"{owner}() got an unexpected keyword argument {name!r}.{hint}")


def keywords_of(function: Callable[..., Any]) -> list[str]:
    """Return the names of a function's arguments."""
    return [
        name for name in inspect.signature(function).parameters if name not in ("self", "kwargs")
    ]


def strict(function: F) -> F:
    """Make a function suggest the nearest keyword for an unknown one."""
    known = keywords_of(function)
    owner = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        reject_unknown(owner, kwargs, known)
        return function(*args, **kwargs)

    return cast(F, checked)


def choice(value: Any, keyword: str, allowed: Iterable[str]) -> str:
    """Return one of the allowed names, ignoring letter case."""
    allowed = list(allowed)
    name = value.strip().lower().replace("-", "_") if isinstance(value, str) else None
    if name == "residual" and "residuals" in allowed:
        name = "residuals"
    if name not in allowed:
        raise InputError(
            f"{keyword}={show(value)} does not apply here; choose from "
            f"{', '.join(map(repr, allowed))}."
        )
    assert name is not None
    return name


def flag(value: Any, keyword: str) -> bool:
    """Return a true or false option; text such as "False" is refused."""
    if not isinstance(value, (bool, np.bool_)):
        raise InputError(f"{keyword} must be True or False, not {show(value)}.")
    return bool(value)


def count(value: Any, keyword: str, least: int = 1, most: float = np.inf) -> int:
    """Return a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise InputError(
            f"{keyword} must be a whole number of at least {least}, not {show(value)}."
        )
    if int(value) > most:
        raise InputError(f"{keyword}={int(value):,} exceeds the limit of {most:,}.")
    return int(value)


def number(value: Any, keyword: str, low: float = -np.inf, high: float = np.inf) -> float:
    """Return a number strictly between `low` and `high`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not low < float(value) < high
    ):
        raise InputError(
            f"{keyword} must be a number between {low:g} and {high:g}, not {show(value)}."
        )
    return float(value)


def level(alpha: Any) -> float:
    """Return the alpha of an interval, warning if it looks like a confidence level."""
    try:
        value = number(alpha, "alpha", 0, 1)
    except InputError as error:
        raise InputError(f"{error} For a 95% interval use alpha=0.05.") from None
    if value > 0.5:
        warn(
            f"alpha={value:g} gives a {100 * (1 - value):g}% interval. "
            f"For a {100 * value:g}% interval use alpha={1 - value:.6g}."
        )
    return value


def inapplicable(reason: str, **options: Any) -> None:
    """Raise if any of these options was given, since it would have no effect."""
    names = [name for name, value in options.items() if value is not None]
    if names:
        raise InputError(f"{' and '.join(names)} cannot apply {reason}.")


def seed_of(rng: Any) -> int:
    """Return the seed of a run. NumPy's global state is neither read nor changed."""
    if isinstance(rng, np.random.RandomState):
        return int.from_bytes(rng.bytes(16), "little")
    try:
        return int.from_bytes(np.random.default_rng(rng).bytes(16), "little")
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a non-negative integer or a numpy Generator, not {show(rng)}."
        ) from None


def plan(n_boot: Any, rng: Any, n_jobs: Any, progress: Any, default: int = 1000) -> ResamplingPlan:
    """Return the checked plan of a resampling run."""
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {show(n_jobs)}.")
    replicates = default if n_boot is None else count(n_boot, "n_boot", 2, MOST_REPLICATES)
    bar = None if progress is None else flag(progress, "progress")
    return ResamplingPlan(replicates, seed_of(rng), int(n_jobs), bar)


def require_room_for(n_boot: int, values: int) -> None:
    """Raise if a method that keeps `values` numbers of each replicate would fill the memory."""
    if n_boot * values > MOST_STORED:
        raise InputError(
            f"This method keeps {values:,} numbers of each replicate, and the limit is "
            f"{MOST_STORED:,} in all. Use n_boot={MOST_STORED // values} or fewer."
        )


def import_optional(module: str, name: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {package}. Run `pip install ".[{name}]"` in a clone of saestat, or '
            f"`pip install {package}`.",
            name=package,
        ) from error
