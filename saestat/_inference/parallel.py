"""Running replicates in blocks.

Blocks do not depend on the worker count. Each has its own seed and they are summed in order,
so `n_jobs` never changes a number.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

T = TypeVar("T")

_QUIET_SECONDS = 3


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


def run_blocks(
    task: Callable[[int, int], T],
    total: int,
    block: int,
    plan: ResamplingPlan,
    *,
    threads: bool = True,
) -> Iterator[T]:
    """Yield task(start, size) for consecutive blocks of `total` replicates, in order."""
    blocks = [(start, min(block, total - start)) for start in range(0, total, block)]
    if plan.n_jobs == 1:
        results = (task(*args) for args in blocks)
    else:
        prefer = "threads" if threads else "processes"
        workers = Parallel(plan.n_jobs, prefer=prefer, return_as="generator")
        results = workers(delayed(task)(*args) for args in blocks)
    delay = 0 if plan.progress else _QUIET_SECONDS
    with tqdm(total=total, unit="rep", delay=delay, disable=plan.progress is False) as bar:
        for result, (_, size) in zip(results, blocks, strict=True):
            bar.update(size)
            yield result
