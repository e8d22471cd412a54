"""What the tests of summaries and comparisons share."""

import numpy as np

from saestat._report.escape import width
from tests.helpers.support import random_areas

AREAS = random_areas(3, 30, a=2.0).assign(z=np.cos(np.arange(30)))


def numbers(summary, name):
    (line,) = [line for line in str(summary).splitlines() if line.startswith(name + " ")]
    return [float(word.strip("*()")) for word in line[len(name) :].split()]


def table_widths(summary):
    lines = str(summary).splitlines()
    last = max(k for k, line in enumerate(lines) if line.startswith("====="))
    assert all(width(line) <= len(lines[last]) for line in lines[last:])
    return {width(line) for line in lines[: last + 1]}
