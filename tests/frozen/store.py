"""Turn any output into named lists of numbers or text, and keep those in files."""

import dataclasses
import hashlib
import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import saestat

VALUES = Path(__file__).parent / "values"


def _cell(value):
    if value is None or value is pd.NA:
        return None
    if isinstance(value, (bool, np.bool_)):
        return int(value)
    if isinstance(value, (int, float, np.number)):
        if np.isnan(value):
            return None
        rounded = float(f"{value:.10g}")
        return int(rounded) if rounded.is_integer() and abs(rounded) < 1e9 else rounded
    return str(value)


def _labels(index):
    return f"{list(index.names)}: " + " ".join(map(str, index))


def flatten(value, path=""):
    """Return a flat dict from the path of each part of an output to its cells."""
    if isinstance(value, saestat.AreaEstimates):
        value = value.summary_frame()
    if dataclasses.is_dataclass(value):
        value = dataclasses.asdict(value)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, pd.DataFrame):
        value = {"index": _labels(value.index)} | {k: v.to_numpy() for k, v in value.items()}
    elif isinstance(value, pd.Series):
        value = {"index": _labels(value.index), value.name or "values": value.to_numpy()}
    if isinstance(value, dict):
        parts = [flatten(part, f"{path}/{name}".lstrip("/")) for name, part in value.items()]
        return {name: cells for part in parts for name, cells in part.items()}
    if isinstance(value, str):
        return {path: value.splitlines()}
    return {path: [_cell(cell) for cell in np.asarray(value, dtype=object).ravel()]}


def record(compute):
    """Return an output with the classes of its warnings, or the fact that it is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            entry = flatten(compute())
        except saestat.InputError:
            return {"raises": ["InputError"]}
    ours = {w.category.__name__ for w in caught if issubclass(w.category, saestat.SaestatWarning)}
    return entry | ({"warns": sorted(ours)} if ours else {})


def arithmetic():
    """A fingerprint of how this machine's linear algebra rounds."""
    tall = np.random.default_rng(0).normal(size=(40, 9))
    singular = tall[:, :5] @ tall[:5]
    parts = [np.linalg.qr(singular)[1], np.linalg.eigh(singular.T @ singular)[1], np.exp(tall)]
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:16]


@cache
def read(group):
    path = VALUES / f"{group}.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def write(group, entries):
    """Write one entry to a line, so that a diff shows which entries changed."""
    lines = [f'"{k}":{json.dumps(v, separators=(",", ":"))}' for k, v in entries.items()]
    (VALUES / f"{group}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def assert_same(actual, stored, rtol):
    """Compare text exactly, and numbers to `rtol`; those near zero, on their column's scale."""
    assert list(actual) == list(stored)
    for path, cells in stored.items():
        if any(isinstance(cell, str) for cell in [*cells, *actual[path]]):
            assert actual[path] == cells, path
            continue
        numbers, wanted = np.array(actual[path], dtype=float), np.array(cells, dtype=float)
        assert numbers.shape == wanted.shape, path
        scale = np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
        np.testing.assert_allclose(numbers, wanted, rtol, rtol * scale / 10 + 1e-11, err_msg=path)
