"""Reference data and values, and the comparison with them."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers.support import ROOT, close

# Data that may not be copied into the project. Naming their folder makes them required.
REQUIRED = os.environ.get("SAESTAT_REFERENCE")
OUTSIDE = Path(REQUIRED) if REQUIRED else ROOT.parent / "shared" / "reference"


def _outside(relative):
    if not (OUTSIDE / relative).exists():
        pytest.skip(f"the outside reference file {relative} is not beside this checkout")
    return OUTSIDE / relative


def reference_data(name):
    return pd.read_csv(_outside(f"data/{name}"))


def expected(name):
    """The values for outside data."""
    return json.loads(_outside(f"expected/{name}.json").read_text(encoding="utf-8"))


def quoted(name):
    """The values for the data that ship; each file names its source."""
    path = Path(__file__).parent / "expected" / f"{name}.json"
    return json.loads(path.read_text(encoding="utf-8"))["values"]


def agree(results, values, rtol):
    getters = {"estimate": results.predict, "mse": results.mse}
    getters |= {g: lambda g=g: results.mse_components()[g] for g in ("g1", "g2", "g3")}
    for name, value in values.items():
        if "finite" not in name:
            close(getters[name]() if name in getters else getattr(results, name), value, rtol)
