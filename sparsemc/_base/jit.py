"""How kernels are compiled.

Numba's cache does not notice a change to a callee in another file. After editing a kernel that
another file calls, delete the ``__pycache__`` folders.
"""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from sparsemc._base.progress import progress

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])


class _Announcer(event.Listener):  # type: ignore[misc]
    """Says that a kernel is being compiled. Numba calls it with its own lock held."""

    def __init__(self) -> None:
        self.cached = True
        self._said = False
        self._open: list[ExitStack] = []  # one for each compilation under way, since they nest

    def on_start(self, started: Any) -> None:
        self._open.append(ExitStack())
        function = getattr(started.data["dispatcher"], "py_func", None)
        if not str(getattr(function, "__module__", "")).startswith("sparsemc."):
            return
        if not self._said:
            self._said = True
            if self.cached:
                outlook = "later runs will reuse them"
            else:
                outlook = "no cache folder is writable, so set NUMBA_CACHE_DIR to keep them"
            log.info("compiling kernels, which takes some seconds; %s", outlook)
        self._open[-1].enter_context(progress("compiling"))

    def on_end(self, _: Any) -> None:
        if self._open:
            self._open.pop().close()


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def _compile(function: F, **options: Any) -> F:
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no cache folder is writable
        _announcer.cached = False
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic, without the interpreter lock, and cache."""
    return _compile(function, fastmath=False)


def fused(function: F) -> F:
    """Compile an inner loop with fused multiply-adds. It cannot allocate arrays."""
    return _compile(function, fastmath={"contract"}, _nrt=False)


def subroutine(function: F) -> F:
    """Compile as `fused` does, for a function that only kernels call and Python cannot."""
    return _compile(function, fastmath={"contract"}, _nrt=False, no_cpython_wrapper=True)


def reduction(function: F) -> F:
    """Compile as `fused` does, and let sums be reordered so that they vectorise."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"}, _nrt=False)


def lanewise(function: F) -> F:
    """Compile a helper on `Lanes` or tuples. LLVM inlines it, to keep those in registers."""
    return _compile(function, fastmath=False, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def inline(function: F) -> F:
    """Have Numba inline a small helper, which then follows its caller's rules of arithmetic."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))
