"""Answers as JSON data."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Answer: TypeAlias = dict[str, Any]
Task: TypeAlias = Callable[[], Answer]  # a question that is checked, and not yet worked on


def plain(values: Any) -> Any:
    """Numbers as JSON takes them: infinity becomes null."""
    return np.where(np.isfinite(values), np.asarray(values, dtype=object), np.array(None)).tolist()
