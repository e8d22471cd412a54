"""CPU seconds and peak memory of the spatial and temporal models.

python tests/benchmarks/spatial.py AREAS [sar | leroux | bym2 | time | spacetime] ...
"""

import resource
import sys
import time

import numpy as np
import pandas as pd
from scipy import sparse, spatial

from saestat import SpatialFayHerriot, TemporalFayHerriot

PERIODS = 10


def world(m, periods):
    """A triangulation of random points without its long outer edges, and smooth effects on it."""
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(m, 2))
    starts, columns = spatial.Delaunay(points).vertex_neighbor_vertices
    rows = np.repeat(np.arange(m), np.diff(starts))
    near = np.linalg.norm(points[rows] - points[columns], axis=1) < 4 / np.sqrt(m)
    links = sparse.csr_array((np.ones(near.sum()), (rows[near], columns[near])), (m, m))
    effects = noise = rng.normal(size=m)
    for _ in range(30):
        effects = noise + 0.7 * (links @ effects) / np.maximum(links.sum(axis=1), 1)
    series = rng.normal(size=(m, periods))
    for t in range(1, periods):
        series[:, t] = 0.6 * series[:, t - 1] + 0.8 * series[:, t]
    data = pd.DataFrame({"area": np.repeat(range(m), periods), "year": np.tile(range(periods), m)})
    data = data.assign(x=rng.normal(size=len(data)), v=rng.uniform(0.3, 2.5, len(data)))
    data["y"] = 20 + data["x"] + (effects[:, None] + (periods > 1) * series).ravel()
    data["y"] += np.sqrt(data["v"]) * rng.normal(size=len(data))
    return data, (links, np.arange(m))


def run(m, kind):
    temporal = kind in ("time", "spacetime")
    data, links = world(m, PERIODS if temporal else 1)
    keywords = {"area": "area", "sampling_var": "v", "neighbours": links}
    marks = [time.process_time()]
    if temporal:
        keywords |= {"period": "year", "neighbours": links if kind == "spacetime" else None}
        results = TemporalFayHerriot.from_formula("y ~ x", data, **keywords).fit()
    else:
        results = SpatialFayHerriot.from_formula("y ~ x", data, structure=kind, **keywords).fit()
    marks.append(time.process_time())
    for step in (results.get_prediction, results.diagnostics):
        step()
        marks.append(time.process_time())
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    seconds = "fit {:.2f}, MSE and intervals {:.2f}, diagnostics {:.2f}".format(*np.diff(marks))
    print(f"{m:,} areas, {kind}: {seconds}; {memory:.2f} GB; {results.mle_retvals}")


if __name__ == "__main__":
    for name in sys.argv[2:]:
        run(int(sys.argv[1]), name)
