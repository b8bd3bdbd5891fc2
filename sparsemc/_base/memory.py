"""Refusing work that cannot fit, before it starts."""

import contextlib
import os
import sys
from pathlib import Path

from sparsemc._base.errors import InputError

if sys.platform != "win32":
    import resource

_ASSUMED = 64e9  # where the system does not say
_ALWAYS_FITS = 5e7
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The least of the machine's memory, the container's limit and the process's, in bytes."""
    limits = []
    if sys.platform != "win32":
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min((float(limit) for limit in limits if limit > 0), default=_ASSUMED)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise unless `size` bytes can fit."""
    if size > _ALWAYS_FITS and size > (limit := memory_limit()):
        raise InputError(
            f"{what} would need about {size / 1e9:.3g} GB of memory, "
            f"and there are {limit / 1e9:.3g} GB; {remedy}"
        )
