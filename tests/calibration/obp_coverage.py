"""The unit-level OBP's MSE and coverage. `python -m tests.calibration.obp_coverage` prints them."""

import warnings

import numpy as np
import pandas as pd

import saestat

CASES = {
    "30 areas of 2-8": {},
    "small area variance": {"sd_v": 0.2},
    "curve left out": {"curve": 0.6},
    "unequal skewed errors": {"uneven": True, "sizes": (5, 20)},
    "12 areas": {"m": 12},
}


def study(runs, n_boot=30, m=30, sizes=(2, 8), sd_v=0.5, curve=0.0, uneven=False):
    """Return the mean MSE over the true one, and the coverage of sampled and unsampled areas."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(runs):
        area = np.repeat(np.arange(m), rng.integers(sizes[0], sizes[1] + 1, m))
        means = pd.DataFrame({"x": rng.normal(size=m + 5)}).rename_axis("area")
        level = curve * means["x"].to_numpy() ** 2 + sd_v * rng.normal(size=m + 5)
        x, e = means["x"].to_numpy()[area] + rng.normal(size=len(area)), rng.normal(size=len(area))
        if uneven:
            e = (rng.gamma(4, 0.5, len(area)) - 2) * np.exp(0.4 * rng.normal(size=m))[area]
        exog = pd.DataFrame({"const": 1.0, "x": x})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = saestat.NestedErrorEBLUP(x + level[area] + e, exog, area=area, pop_means=means)
            table = model.fit("obp").get_prediction(n_boot=n_boot, rng=rng).summary_frame()
        rows.append(table.assign(truth=means["x"] + level))
    table = pd.concat(rows)
    covered = table["truth"].between(table["ci_lower"], table["ci_upper"])
    ratio = (table["se"] ** 2).mean() / ((table["estimate"] - table["truth"]) ** 2).mean()
    return ratio, covered[table["sampled"]].mean(), covered[~table["sampled"]].mean()


if __name__ == "__main__":
    for name, case in CASES.items():
        print(name, np.round(study(50, 40, **case), 3))
