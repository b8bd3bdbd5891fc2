"""Limits on the time that a solver may take."""

import math
import time


class OutOfTime(Exception):
    """A deadline has passed. Whoever set it catches this, and returns the best answer so far."""


class Deadline:
    """A moment that is `seconds` from now. By default it never comes."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._end = time.monotonic() + seconds

    @property
    def left(self) -> float:
        """The seconds that remain, which are negative once the deadline has passed."""
        return self._end - time.monotonic()

    def check(self) -> None:
        """Raise `OutOfTime` if the deadline has passed."""
        if self.left <= 0:
            raise OutOfTime
