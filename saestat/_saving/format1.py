"""Reading what the first format saved in another shape."""

from __future__ import annotations

import importlib
import sys
from typing import Any

from .tags import build

# Where format 1 found the public classes that pickle by their module.
_MOVED = {
    "_base": "_core",
    "_base.coefficients": "_inference.hypothesis_test",
    "_base.selection": "_core.selection",
    "_report.diagnostics": "_diagnostics.table",
}


def alias_moved_modules() -> None:
    """Let `pickle` find classes under the paths that they had."""
    for old, new in _MOVED.items():
        sys.modules.setdefault(f"saestat.{old}", importlib.import_module(f"saestat.{new}"))


def upgrade(tag: Any, fields: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Return the tag and the fields of format 2."""
    if tag == "ObservedBestResults":
        return "NestedErrorResults", fields
    if tag == "CensusAreas":
        return tag, {k: v for k, v in fields.items() if k not in ("domain", "domain_labels")}
    if tag != "AreaEstimates":
        return tag, fields
    results, notes, labels = fields.pop("results"), fields.pop("notes"), fields["labels"]
    quantity = notes["Quantity"]
    named = quantity not in ("mean", "total")
    stacked = labels.nlevels > 1 and labels.names[0] == "indicator"
    stacked &= "indicator" not in results._sample.labels.names
    names = labels.unique(0) if stacked else [quantity.removesuffix(" (total)")] if named else []
    made = {"estimator": notes["Estimator"], "mse": notes["MSE"], "interval": notes["Interval"]}
    made |= {"total": quantity.endswith(("total", "(total)")), "indicators": tuple(names)}
    fields["provenance"] = build("Provenance", made | {"stacked": stacked})
    return tag, {"table": build("EstimateTable", fields), "results": results}
