"""Refusing work that cannot fit, before it starts."""

import contextlib
import os
import sys
from pathlib import Path

from sparsemc._base.errors import InputError

if sys.platform != "win32":
    import resource

_GIGABYTE = 1e9
_ASSUMED_LIMIT = 64 * _GIGABYTE  # where the system does not say
_ALWAYS_FITS = 5e7  # for fewer bytes than this, we save the time of asking the system
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the least of the machine's, the container's and the process's limits, in bytes."""
    limits = []
    if sys.platform != "win32":
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min((float(limit) for limit in limits if limit > 0), default=_ASSUMED_LIMIT)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise unless `size` bytes can fit."""
    if size <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if size > limit:
        raise InputError(
            f"{what} would need about {size / _GIGABYTE:.3g} GB of memory, "
            f"and there are {limit / _GIGABYTE:.3g} GB; {remedy}"
        )
