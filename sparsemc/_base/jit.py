"""How kernels are compiled.

Numba's cache does not notice a change to a callee in another file. After editing a kernel that
another file calls, delete the ``__pycache__`` folders.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile with strict IEEE arithmetic, without the interpreter lock, and cache."""
    return _compile(function, fastmath=False)


def fused(function: F) -> F:
    """An inner loop: fused multiply-adds, and no reference counts, so it cannot allocate."""
    return _compile(function, fastmath={"contract"}, _nrt=False)


def reduction(function: F) -> F:
    """As `fused`, and sums may be reordered so that they vectorise."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"}, _nrt=False)


def lanewise(function: F) -> F:
    """A helper on `Lanes`, which LLVM pastes into its callers to keep them in registers."""
    return _compile(function, fastmath=False, _nrt=False, forceinline=True, no_cpython_wrapper=True)


def inline(function: F) -> F:
    """A small helper that is pasted into its callers, and takes their arithmetic."""
    return cast(F, numba.njit(inline="always", error_model="numpy")(function))
