"""Store outputs anew, after a deliberate correction or for a new model.

    python -m tests.frozen.generate 'FayHerriot.log/mse.*' 'EBP*/summary'

Patterns are matched against "group/output", the ids of test_outputs.py. Without a pattern
only entries that are not yet stored are written. The pattern "surface" stores the public names:
use it at a release, when test_surface.py passes.
"""

import sys
from fnmatch import fnmatchcase

from . import store, surface
from .outputs import GROUPS


def main(patterns):
    for group, outputs in GROUPS.items():
        stored, entries = store.read(group), {}
        for name, compute in outputs.items():
            asked = any(fnmatchcase(f"{group}/{name}", pattern) for pattern in patterns)
            entries[name] = store.record(compute) if asked or name not in stored else stored[name]
            if entries[name] != stored.get(name):
                print(f"{group}/{name}", *entries[name].get("raises", []))
        if entries != stored:
            store.write(group, entries)
    if "*" in patterns:
        store.write("machine", {"arithmetic": store.arithmetic()})
    if "surface" in patterns:
        store.write("surface", {k: surface.describe(v) for k, v in surface.owners().items()})


if __name__ == "__main__":
    main(sys.argv[1:])
