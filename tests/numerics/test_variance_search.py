"""The search over one variance finds what SciPy finds, for one data set and for a batch."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from saestat import FayHerriot, NestedErrorEBLUP
from saestat.simulation import Estimator, NormalAreas, simulate
from tests.helpers import dense
from tests.helpers.support import close, fit, ignoring, random_units

GRID = np.r_[0, np.geomspace(1e-5, 1e5, 80)]


def highest_peak(criterion):
    """Brent's method, between the neighbours of the best node of a grid."""
    k = np.argmax([criterion(a) for a in GRID])
    bounds = GRID[max(k - 1, 0)], GRID[k + 1]
    options = {"xatol": 1e-12}
    return optimize.minimize_scalar(lambda a: -criterion(a), bounds=bounds, options=options).x


def by_scipy(method, y, x, d):
    if method == "fh":

        def excess(a):
            scale = np.sqrt(a + d)
            return np.linalg.lstsq(x / scale[:, None], y / scale, rcond=None)[1][0] - (
                len(y) - x.shape[1]
            )

        return optimize.brentq(excess, 0, 1e5, xtol=1e-14) if excess(0) > 0 else 0.0

    def criterion(a):
        adjustment = np.log(max(a, 1e-300)) if method == "areml" else 0.0
        return dense.loglike(y, x, np.diag(a + d), method != "ml") + adjustment

    return highest_peak(criterion)


@pytest.mark.parametrize("method", ["reml", "ml", "areml", "fh"])
@pytest.mark.parametrize("a", [0.05, 1.0, 300.0])
def test_area_level_searches_in_a_batch_and_alone(method, a):
    rng, seen = np.random.default_rng(0), []
    table = pd.DataFrame({"area": range(12), "x": rng.normal(size=12), "y": rng.normal(size=12)})
    table["v"] = 10 ** rng.uniform(-1.5, 1.5, 12)

    def record(sample):
        seen.append(sample["y"].to_numpy())
        return sample.set_index("area")["y"]

    batched = Estimator(FayHerriot, "y ~ x", sampling_var="v", fit={"method": method})
    model, estimators = NormalAreas(0.0, a, table["v"]), {"batched": batched, "record": record}
    with ignoring():
        study = simulate(table, estimators, y="y", area="area", model=model, n_rep=8, rng=0)
    x, d, samples = np.c_[np.ones(12), table["x"]], table["v"].to_numpy(), seen[-8:]
    wanted = [by_scipy(method, y, x, d) for y in samples]
    alone = [fit(FayHerriot(y, x, sampling_var=d), method).sigma2_v for y in samples]
    # A maximum found from values alone is good to the root of the machine's precision.
    close(study.params["batched"]["sigma2_v"], wanted, 1e-5, 1e-7)
    close(alone, wanted, 1e-5, 1e-7)


@pytest.mark.parametrize("sd_v", [0.0, 0.5, 20.0])
def test_the_unit_level_variance_ratio(sd_v):
    units, _ = random_units(0, sd_v=sd_v)
    y, x = units["y"].to_numpy(), np.c_[np.ones(len(units)), units[["x", "z"]]]
    together = np.equal.outer(units["area"].to_numpy(), units["area"].to_numpy())

    def profiled(ratio):
        v = np.eye(len(y)) + ratio * together
        root = np.linalg.cholesky(v)
        rss = np.linalg.lstsq(np.linalg.solve(root, x), np.linalg.solve(root, y), rcond=None)[1][0]
        return dense.loglike(y, x, rss / (len(y) - 3) * v, True)

    results = fit(NestedErrorEBLUP.from_formula("y ~ x + z", units, area="area"))
    close(results.sigma2_v / results.sigma2_e, highest_peak(profiled), 1e-5, 1e-7)
