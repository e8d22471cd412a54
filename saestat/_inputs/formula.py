"""The factors of a formula: what they refer to, and their values on any table.

Patsy parses formulas, runs stateful transforms and chooses contrasts. The values are
computed here, so that text takes the fast path and what was learned can be saved.
"""

from __future__ import annotations

import ast
import builtins
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._numerics.record import Array, Record
from ..exceptions import InputError
from .columns import (
    categories,
    clean,
    keep_categories,
    looks_numeric,
    missing_error,
    require_finite,
    text_error,
    to_numbers,
)
from .labels import match, warn_near_duplicates
from .messages import Where, listing, show

BUILTINS: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_LINEAR_CALLS = ("I", "center", "standardize", "scale")
NONLINEAR = 99


class Names(NamedTuple):
    """The names in an expression: those that may be columns, and those that cannot."""

    values: tuple[str, ...]
    quoted: tuple[str, ...]
    called: tuple[str, ...]
    bare: str | None


def _column_of(node: ast.AST) -> str | None:
    """Return the column that a node names, as x or Q("x")."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    return None


@lru_cache(maxsize=1024)
def names_in(code: str) -> Names:
    """Return the names that an expression uses."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise InputError(
            f"The formula term {code!r} is not valid. Write a column whose name has spaces or "
            'symbols as Q("my column").'
        ) from None
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        raise InputError(f"In the term {code!r}, ^ is not a power. Write it as I(x**2).")
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls if isinstance(call.func, ast.Name)]
    plain = [node for node in nodes if isinstance(node, ast.Name) and node not in functions]
    local = {node.id for node in plain if isinstance(node.ctx, ast.Store)}
    local |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    return Names(
        tuple(dict.fromkeys(node.id for node in plain if node.id not in local)),
        tuple(dict.fromkeys(name for name in map(_column_of, calls) if name is not None)),
        tuple(dict.fromkeys(node.id for node in functions)),
        _column_of(tree),
    )


def degree(node: ast.AST, varying: set[str]) -> int:
    """Return 0 if an expression is free of these columns, 1 if linear in them, else more."""
    column = _column_of(node)
    if column is not None:
        return int(column in varying)
    parts = [degree(child, varying) for child in ast.iter_child_nodes(node)]
    if not any(parts):
        return 0
    if isinstance(node, ast.BinOp):
        left, right = parts[0], parts[-1]
        if isinstance(node.op, (ast.Add, ast.Sub)) or (isinstance(node.op, ast.Div) and not right):
            return max(left, right)
        return left + right if isinstance(node.op, ast.Mult) else NONLINEAR
    signed = isinstance(node, ast.UnaryOp) and isinstance(node.op, (ast.USub, ast.UAdd))
    if signed or (isinstance(node, ast.Call) and getattr(node.func, "id", "") in _LINEAR_CALLS):
        return max(parts)
    return NONLINEAR


class Columns:
    """Some columns of one table, as given and as cleaned, and how to name its rows."""

    def __init__(self, raw: Mapping[Any, pd.Series], rows: int, where: Where, what: str) -> None:
        self.raw, self.rows, self.where, self.what = dict(raw), rows, where, what
        self.clean = {name: clean(column) for name, column in self.raw.items()}

    def take(self, rows: Array, where: Where | None = None) -> Columns:
        """Return the rows at some positions."""
        taken = Columns({}, len(rows), where or self.where, self.what)
        taken.raw = {name: column.iloc[rows] for name, column in self.raw.items()}
        taken.clean = {name: column.iloc[rows] for name, column in self.clean.items()}
        return taken

    def missing(self, name: Any) -> Array:
        """Return which rows lack a value."""
        return np.asarray(self.clean[name].isna().to_numpy())

    def require(self, names: tuple[Any, ...]) -> None:
        """Raise if any of these columns has a missing value."""
        for name in names:
            if self.missing(name).any():
                raise missing_error(name, self.where(self.missing(name)), self.what)


class Levels(NamedTuple):
    """The value of a categorical factor."""

    codes: Array
    values: pd.Index
    contrast: Any = None
    fixed: bool = False


def _text_values(columns: Columns, name: Any) -> tuple[Any, ...] | None:
    if not isinstance(columns.clean[name].dtype, pd.CategoricalDtype):
        return None
    return tuple(categories(columns.clean[name])[1].tolist())


def _spell_as_fitted(columns: Columns, name: Any, known: tuple[Any, ...] | None) -> None:
    """Make a column comparable with the sample's, so that x == 1 or g == "yes" means the same."""
    column = columns.clean[name]
    if known is None:
        if column.dtype.kind not in "mM":
            columns.clean[name] = pd.Series(to_numbers(column, name, columns.where), column.index)
        return
    codes, values = keep_categories(*categories(column))
    position = match(
        values, pd.Index(known, tupleize_cols=False), f"{name} of {columns.what}", "the sample"
    )
    spelled = [
        value if k < 0 else known[k] for value, k in zip(values.tolist(), position, strict=True)
    ]
    if spelled != values.tolist():
        columns.clean[name] = pd.Series(pd.Categorical.from_codes(codes, spelled), column.index)


@dataclass(frozen=True, eq=False)
class Learned(Record):
    """What one of patsy's stateful transforms learned; patsy's own objects cannot be saved."""

    function: str
    state: dict[str, Any]

    @classmethod
    def of(cls, transform: Any) -> Any:
        """Wrap a transform of patsy's; a user's own is returned as it is."""
        kinds = {getattr(f, "__patsy_stateful_transform__", None): k for k, f in BUILTINS.items()}
        if type(transform) not in kinds:
            return transform
        # Patsy sums in extended precision, which is not the same on every machine.
        state = {
            name: value.astype(float) if getattr(value, "dtype", None) == np.longdouble else value
            for name, value in vars(transform).items()
        }
        return cls(kinds[type(transform)], state)

    def transform(self, *args: Any, **kwargs: Any) -> Any:
        """Apply the transform."""
        restored = BUILTINS[self.function].__patsy_stateful_transform__()
        vars(restored).update(self.state)
        return restored.transform(*args, **kwargs)


@dataclass(frozen=True, eq=False)
class Factor(Record):
    """One Python expression of a formula.

    Attributes
    ----------
    name : str
        The expression as written.
    code : str or None
        The same with its stateful transforms renamed; None for a plain column.
    variables : tuple
        The columns it reads.
    objects : dict
        The functions, constants and learned transforms that it uses.
    levels : tuple or None
        The levels, if it is categorical.
    rowwise : bool
        Whether a row's value is free of the other rows, so that it carries to new tables.
    compared : dict, optional
        If it compares values: each variable's text values in the sample, or None if numeric.
    """

    name: str
    code: str | None
    variables: tuple[Any, ...]
    objects: dict[str, Any]
    levels: tuple[Any, ...] | None = None
    rowwise: bool = True
    compared: dict[Any, tuple[Any, ...] | None] | None = None

    def _scope(self, columns: Mapping[Any, pd.Series]) -> dict[Any, Any]:
        variables = {name: columns[name] for name in self.variables}
        return {**BUILTINS, **variables, **self.objects, "Q": variables.__getitem__}

    def _run(self, columns: Columns, action: Any) -> Any:
        """Run action(scope) on the cleaned columns, or failing that on the given ones."""
        failure: Exception | None = None
        for version in (columns.clean, columns.raw):
            try:
                with np.errstate(all="ignore"):
                    return action(self._scope(version))
            except InputError:
                raise
            except Exception as error:  # the user's expression may raise anything
                failure = failure or error
        self._refuse_numeric_text(columns)
        raise InputError(f"The term {self.name!r} failed on {columns.what}: {failure}") from failure

    def _refuse_numeric_text(self, columns: Columns) -> None:
        for name in self.variables:
            if isinstance(columns.clean[name].dtype, pd.CategoricalDtype):
                codes, values = categories(columns.clean[name])
                if values.dtype.kind not in "iufb" and looks_numeric(codes, values):
                    raise text_error(name, codes, values, columns.where)

    def remember(self, columns: Columns) -> Factor:
        """Return the factor with its stateful transforms, such as center(x), learned."""
        if self.code is None:
            return self

        def learn(scope: dict[Any, Any]) -> Factor:
            factor, state = patsy.EvalFactor(self.name), dict[str, Any]()
            for step in range(factor.memorize_passes_needed(state, patsy.EvalEnvironment([scope]))):
                factor.memorize_chunk(state, step, scope)
                factor.memorize_finish(state, step)
            learned = {name: Learned.of(value) for name, value in state["transforms"].items()}
            return self.replace(code=state["eval_code"], objects=self.objects | learned)

        return self._run(columns, learn)

    def evaluate(self, columns: Columns, *, numeric: bool = False) -> Array | Levels:
        """Return an (n, k) array, or levels. `numeric` refuses text, and may hold NaN."""
        if self.code is None:
            value = columns.clean[self.variables[0]]
            declared = isinstance(columns.raw[self.variables[0]].dtype, pd.CategoricalDtype)
        else:
            code = self.code
            value = self._run(columns, lambda scope: eval(code.strip(), scope))
            declared = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
            if declared and any(value is columns.clean[name] for name in self.variables):
                declared = isinstance(columns.raw[value.name].dtype, pd.CategoricalDtype)
        box = value if hasattr(value, "contrast") and hasattr(value, "levels") else None
        value = value if box is None else box.data
        if np.ndim(value) not in (1, 2) or len(value) != columns.rows:
            raise InputError(f"The term {self.name!r} does not give one value for each row.")
        if np.ndim(value) == 2:
            return np.asarray(value, dtype=float)
        column = value if isinstance(value, pd.Series) else pd.Series(value)
        truth = column.dtype.kind == "b"
        if box is None and not truth:
            column = clean(column)
        label = self.variables[0] if self.code is None else self.name
        if numeric or (
            box is None and not truth and not isinstance(column.dtype, pd.CategoricalDtype)
        ):
            return to_numbers(column, label, columns.where)[:, None]
        codes, values = keep_categories(*categories(column))
        if box is None and not declared and not truth and looks_numeric(codes, values):
            raise text_error(label, codes, values, columns.where, self.name)
        if values.dtype.kind == "f" and (values == values.round()).all():
            values = values.astype(np.int64)
        if box is None or box.levels is None:
            return Levels(codes, values, getattr(box, "contrast", None))
        wanted = pd.Index(list(box.levels), tupleize_cols=False)
        return Levels(self._recode(codes, values, wanted, columns), wanted, box.contrast, True)

    def _recode(self, codes: Array, values: pd.Index, levels: pd.Index, columns: Columns) -> Array:
        known = {level: k for k, level in enumerate(levels.tolist())}
        position = np.array([known.get(value, -1) for value in values.tolist()], dtype=np.intp)
        if (position < 0).any():
            position = match(values, levels, f"{self.name} of {columns.what}", "the fitted model")
        recoded = np.append(position, -1)[codes]
        new = (recoded < 0) & (codes >= 0)
        if new.any():
            raise InputError(
                f"{self.name} has the {listing(values[position < 0], 'level')} in {columns.what} "
                f"({columns.where(new)}), but the model knows only {listing(levels)}. "
                "Merge it into a known level in every table."
            )
        return recoded

    def learn(self, columns: Columns) -> tuple[Factor, Array | Levels]:
        """Return the factor with everything learned from the sample, and its value there."""
        factor = self.remember(columns)
        value = factor.evaluate(columns)
        if self.code is not None and re.search(r"[=!]=|\bisin\b|\bin\b", self.code):
            factor = factor.replace(
                compared={name: _text_values(columns, name) for name in self.variables}
            )
            for name, values in (factor.compared or {}).items():
                if values is not None:
                    warn_near_duplicates(pd.Index(values), f"the column {name}", "values")
        if isinstance(value, Levels):
            warn_near_duplicates(value.values, self.name, "levels")
            factor = factor.replace(levels=tuple(value.values.tolist()))
        factor.check(value.codes if isinstance(value, Levels) else value, columns)
        if self.code is not None and not factor._is_rowwise(columns, value):
            factor = factor.replace(rowwise=False)
        return factor, value

    def _is_rowwise(self, columns: Columns, value: Array | Levels) -> bool:
        """Catch terms like I(x - x.mean()): on a few rows they give other values."""
        whole = value.codes if isinstance(value, Levels) else value
        first = whole.reshape(len(whole), -1)[:, 0]
        low, high, middle = int(first.argmin()), int(first.argmax()), len(first) // 2
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                parts = [
                    (rows, self.on(columns.take(np.array(rows), str)))
                    for rows in ([low, middle], [high])
                ]
        except InputError:
            return False
        scale = 1e-9 * float(first[high] - first[low])
        return all(np.allclose(part, whole[rows], rtol=1e-12, atol=scale) for rows, part in parts)

    def on(self, columns: Columns) -> Array:
        """Return the value on another table: an (n, k) array, or codes of the fitted levels."""
        if not self.rowwise:
            raise InputError(
                f"The term {self.name!r} depends on all the rows it is computed from, so it would "
                f"mean something else on {columns.what}. Use center() or standardize(), or "
                "compute it beforehand with the same constants in every table."
            )
        columns.require(self.variables)
        for name, known in (self.compared or {}).items():
            _spell_as_fitted(columns, name, known)
        value = self.evaluate(columns, numeric=self.levels is None)
        if self.levels is not None:
            if not isinstance(value, Levels):
                value = Levels(*categories(pd.Series(value[:, 0])))
            levels = pd.Index(self.levels, tupleize_cols=False)
            value = self._recode(value.codes, value.values, levels, columns)
        assert not isinstance(value, Levels)
        self.check(value, columns)
        return value

    def check(self, value: Array, columns: Columns) -> None:
        """Raise if a value is missing or infinite."""
        if value.ndim == 2:
            require_finite(value, self.name, columns.where, columns.what)
        elif (value < 0).any():
            raise missing_error(self.name, columns.where(value < 0), columns.what)


def refer(
    code: str, find: Any, environment: Mapping[str, Any], rows: int
) -> tuple[Factor, dict[str, Any]]:
    """Sort an expression's names into columns and other objects.

    `find(name)` gives a column or None. Returns the factor, and the per-row values that
    come from the caller's variables. A name found nowhere is listed as a column.
    """
    names = names_in(code)
    variables, objects, outside = list(names.quoted), {}, {}
    for name in (*names.values, *names.called):
        if name in names.values and find(name) is not None:
            variables.append(name)
            continue
        value = environment.get(name, np if name == "np" else None)
        if name in names.called and not callable(value):
            value = None
        if isinstance(value, pd.DataFrame):
            raise InputError(f"The term {code!r} refers to the table {name}; use a column name.")
        per_row = (
            isinstance(value, (list, np.ndarray, pd.Series, pd.Categorical)) and len(value) == rows
        )
        if isinstance(value, pd.Series) or (
            per_row and np.ndim(value) == 1 and (name == names.bare or "=" not in code)
        ):
            variables.append(name)
            outside[name] = value
        elif name == names.bare:
            variables.append(name)
        elif value is not None:
            objects[name] = value.copy() if isinstance(value, (list, dict, np.ndarray)) else value
        elif name not in BUILTINS and not hasattr(builtins, name):
            if name in names.called:
                hint = f" Did you mean np.{name}?" if hasattr(np, name) else ""
                raise InputError(f"The formula calls {show(name)}, which is not defined.{hint}")
            variables.append(name)
    return Factor(
        code, None if names.bare else code, tuple(dict.fromkeys(variables)), objects
    ), outside
