"""Timing a job beside its peer."""

import time
from collections.abc import Callable
from statistics import median
from typing import NamedTuple


class Timing(NamedTuple):
    median: float
    best: float


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def side_by_side(*jobs: Callable[[], object], rounds: int = 9) -> list[Timing]:
    """Seconds of each job. They take turns, so that a busy machine slows all alike."""
    for job in jobs:
        job()
    times = [[seconds(job) for job in jobs] for _ in range(rounds)]
    return [Timing(median(column), min(column)) for column in zip(*times, strict=True)]
