"""Error messages that say where a mistake is, and what may have been meant.

A *place* names a key of a model file as the user would find it, such as ``question[2].payoff``.
Lists count from 1. For a command it is the option, such as ``--payoff``.
"""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from sparsemc._base.errors import InputError, SparsemcError


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put the place before the message of any of the package's errors that is raised inside."""
    try:
        yield
    except SparsemcError as error:
        raise InputError(f"{place}: {error}") from None


def suggestion(word: str, options: Iterable[str]) -> str:
    """Name the option that is closest to an unknown word, or list them all if none is close."""
    known = list(options)
    close = difflib.get_close_matches(word.lower(), known, n=1)
    if close:
        return f"did you mean {close[0]!r}?"
    return f"expected one of {', '.join(known)}"


def counted(count: int, noun: str) -> str:
    """Such as "1 asset" or "2 assets"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
