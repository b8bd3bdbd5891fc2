"""Limits on time."""

import math
import time


class OutOfTime(Exception):
    """A deadline has passed. Whoever set it catches this, and returns the best answer so far."""


class Deadline:
    def __init__(self, seconds: float = math.inf) -> None:
        self._end = time.monotonic() + seconds

    @property
    def left(self) -> float:
        return self._end - time.monotonic()

    def check(self) -> None:
        if self.left <= 0:
            raise OutOfTime
