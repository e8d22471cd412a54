"""How often the check for codes for missing warns, on honest columns and on spoilt ones.

python tests/benchmarks/missing_codes.py [FOLDER OF CSV FILES]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from saestat._inputs.missing_codes import Tally, suspects

SIZES = (20, 50, 200, 1000)
CODES = (99, -99, 999, -999, 9999, 99999, 999999, -666666666, 999**2, 666666666**2)
SKEWED = {
    "lognormal, sigma 1 to 2": lambda g, n: g.lognormal(0, g.uniform(1, 2), n),
    "Pareto, index 1": lambda g, n: 1 + g.pareto(1, n),
    "Student, 2 degrees of freedom": lambda g, n: g.standard_t(2, n),
    "lognormal with 80% zeros": lambda g, n: g.lognormal(0, 1.5, n) * (g.random(n) < 0.2),
}


def codes_in(column):
    return suspects(Tally.of(np.asarray(column, dtype=float)))


def real_columns(folder):
    for file in sorted(Path(folder).glob("*.csv*")):
        for name, column in pd.read_csv(file).select_dtypes("number").items():
            yield f"{file.name}:{name}", column.dropna().to_numpy(dtype=float)


def report(what, alarms):
    print(f"{what}: {sum(alarms):,} of {len(alarms):,} ({np.mean(alarms):.3%})")


def main(folder=None):
    g = np.random.default_rng(0)
    for name, draw in SKEWED.items():
        # Whole numbers on scales from 1 to 10,000 are those that can hit a code by chance.
        columns = (np.rint(draw(g, n) * 10 ** g.uniform(0, 4)) for n in SIZES for _ in range(5000))
        report(name, [bool(codes_in(column)) for column in columns])
    if folder is None:
        return
    columns = dict(real_columns(folder))
    report("real columns", [bool(codes_in(column)) for column in columns.values()])
    parts = [
        (name, g.choice(column, n, replace=False))
        for name, column in columns.items()
        for n in SIZES
        if n < len(column)
        for _ in range(20)
    ]
    report("their subsamples", [bool(codes_in(part)) for _, part in parts])
    print(*{(name, *codes_in(part)) for name, part in parts if codes_in(part)})
    for code in map(float, CODES):
        spoilt = {True: [], False: []}
        for column in columns.values():
            if not column.min() <= code <= column.max():
                far = abs(code) > 3 * np.abs(column).max()
                for count in (1, len(column) // 20 + 1):
                    spoilt[far].append(code in codes_in(np.r_[column, [code] * count]))
        report(f"{code:g} found, over three times the largest value", spoilt[True])
        if spoilt[False]:
            report(f"{code:g} found, outside the range but nearer", spoilt[False])


if __name__ == "__main__":
    main(*sys.argv[1:])
