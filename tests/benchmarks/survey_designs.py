"""Time and peak memory of direct estimates on a file the size of the ACS.

    python tests/benchmarks/survey_designs.py [ROWS]

Three million rows in random order, 2,400 areas and 80 replicates. Memory is what the call
allocates at its peak, beyond the file itself, measured in a second run.
"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd

from saestat import SurveyDesign, direct_estimates


def make_file(rows, areas=2400, replicates=80):
    rng = np.random.default_rng(0)
    area, w = rng.integers(areas, size=rows), rng.uniform(50, 150, rows)
    columns = {"area": area, "w": w, "y": rng.lognormal(10, 0.7, rows)}
    columns |= {"stratum": area // 8, "psu": rng.integers(100, size=rows)}
    columns |= {"group": rng.integers(40, size=rows), "adult": rng.random(rows) < 0.8}
    factors = 1 + 0.5**0.5 * np.array([-1, 0, 0, 1])
    for k in range(replicates):
        columns[f"w{k + 1}"] = w * factors[rng.integers(4, size=rows, dtype=np.int8)]
    return pd.DataFrame(columns, copy=False)


def main(rows):
    data = make_file(rows)
    sdr = SurveyDesign("w", replicate_weights="w[0-9]+", replicate_type="sdr")
    stages = {"strata": "stratum", "psu": "psu"}
    calls = {
        "replicates, mean": {"design": sdr},
        "replicates, subset, covariances": {"design": sdr, "subset": "adult", "return_cov": True},
        "replicates, total": {"design": sdr, "statistic": "total"},
        "replicates, Gini": {"design": sdr, "statistic": "gini"},
        "strata and PSUs, mean": {"design": SurveyDesign("w", **stages)},
        "calibrated, mean": {"design": SurveyDesign("w", **stages, calibration="C(group)")},
    }
    print(f"{rows:,} rows; the replicate weights take {80 * 8 * rows / 1e6:,.0f} MB")
    for name, keywords in calls.items():
        start, cpu = time.perf_counter(), time.process_time()
        direct_estimates(data, "y", area="area", **keywords)
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        tracemalloc.start()
        direct_estimates(data, "y", area="area", **keywords)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{name:32} {seconds:5.1f} s ({cpu:4.1f} s CPU) {peak / 1e6:5.0f} MB", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 3_000_000)
