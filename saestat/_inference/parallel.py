"""Running replicates in blocks.

Blocks do not depend on the worker count. Each has its own seed and they are summed in order,
so `n_jobs` never changes a number.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

from .._numerics.progress import QUIET_SECONDS, silenced

T = TypeVar("T")


@dataclass(frozen=True)
class ResamplingPlan:
    """How many replicates to run, from which seed, on how many workers."""

    n_boot: int
    seed: int
    n_jobs: int = 1
    progress: bool | None = None

    def generator(self, *key: int) -> np.random.Generator:
        """Return the random stream that belongs to `key`."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


def _silently(task: Callable[[int, int], T], start: int, size: int) -> T:
    with silenced():
        return task(start, size)


def _workers(n_jobs: int, threads: bool) -> Parallel:
    try:
        return Parallel(n_jobs, prefer="threads" if threads else "processes", return_as="generator")
    except ValueError:
        # An outer parallel_config demands shared memory, or a backend that cannot stream results.
        return Parallel(n_jobs, backend="threading", return_as="generator")


def run_blocks(
    task: Callable[[int, int], T],
    total: int,
    block: int,
    plan: ResamplingPlan,
    *,
    threads: bool = True,
) -> Iterator[T]:
    """Yield task(start, size) for consecutive blocks of `total` replicates, in order."""
    starts = range(0, total, block)
    calls = (partial(_silently, task, start, min(block, total - start)) for start in starts)
    if plan.n_jobs == 1:
        results = (call() for call in calls)
    else:
        results = _workers(plan.n_jobs, threads)(delayed(call)() for call in calls)
    delay = 0 if plan.progress else QUIET_SECONDS
    with tqdm(total=total, unit="rep", delay=delay, disable=plan.progress is False) as bar:
        for result, start in zip(results, starts, strict=True):
            bar.update(min(block, total - start))
            yield result
