"""Random maps, and the spatial model on them."""

import numpy as np
import pandas as pd
from scipy import sparse, spatial

from saestat import (
    SpatialFayHerriot,
)


def random_map(seed, m=60, rho=0.6, a=2.0, unsampled=0, islands=0):
    """Return areas and their labelled 0/1 matrix: the first are islands, the last unsampled."""
    rng = np.random.default_rng(seed)
    starts, columns = spatial.Delaunay(rng.uniform(size=(m, 2))).vertex_neighbor_vertices
    links = sparse.csr_array((np.ones(len(columns)), columns, starts)).toarray()
    links[:islands] = links[:, :islands] = 0
    labels = [f"a{i:04d}" for i in range(m)]
    frame = pd.DataFrame({"area": labels, "x": rng.normal(5, 2, m), "v": rng.uniform(0.3, 2.5, m)})
    frame = frame.assign(size=rng.integers(200, 2000, m), region=np.arange(m) % 3)
    frame.loc[m - unsampled :, "v"] = np.nan
    links = pd.DataFrame(links, labels, labels)
    return redraw(frame, links, rho, a, rng), links


def standardised(links):
    links = np.asarray(links)
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1e-300)


def redraw(frame, links, rho, a, rng):
    m = len(frame)
    effects = np.linalg.solve(np.eye(m) - rho * standardised(links), rng.normal(0, a**0.5, m))
    theta = 20 + frame["x"] + effects
    return frame.assign(theta=theta, y=theta + np.sqrt(frame["v"]) * rng.normal(size=m))


def model(frame, links, formula="y ~ x", **kwargs):
    kwargs = {"sampling_var": "v", "area": "area"} | kwargs
    return SpatialFayHerriot.from_formula(formula, frame, neighbours=links, **kwargs)
