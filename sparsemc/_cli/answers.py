"""Answers as JSON data, and errors that say where in the file they arose."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np

from sparsemc._base.errors import InputError, SparsemcError

Answer: TypeAlias = dict[str, Any]
Task: TypeAlias = Callable[[], Answer]  # a question that is checked, and not yet worked on


def plain(values: Any) -> Any:
    """Numbers as JSON takes them: infinity becomes null."""
    return np.where(np.isfinite(values), np.asarray(values, dtype=object), np.array(None)).tolist()


def figure(value: float | None) -> str:
    return "infinite" if value is None else f"{value:.4g}"


@contextmanager
def at(place: str) -> Iterator[None]:
    """Put a place in the file before any of our errors that is raised inside."""
    try:
        yield
    except SparsemcError as error:
        raise InputError(f"{place}: {error}") from None
