"""Answers as JSON data. Every report is first built as such data, and then put into words."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Answer: TypeAlias = dict[str, Any]

# The work for a question that has been checked. Calling it gives the answer.
Task: TypeAlias = Callable[[], Answer]


class Wording(NamedTuple):
    """An answer in words, as the two cells of a row of the report."""

    answer: str
    evidence: str


def json_numbers(values: ArrayLike) -> Any:
    """A number or nested lists of numbers. JSON has no infinity or NaN, so those become None."""
    numbers = np.asarray(values, dtype=object)
    return np.where(np.isfinite(values), numbers, np.array(None)).tolist()


def format_number(value: float | None) -> str:
    """Four digits of a number from `json_numbers`."""
    return "infinite" if value is None else f"{value:.4g}"
