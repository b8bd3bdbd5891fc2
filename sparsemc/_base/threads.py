"""Running blocks of work on every core.

Kernels release the interpreter lock, so plain threads suffice. Unlike an OpenMP pool, they leave
nothing behind that would break a forked child.
"""

import contextlib
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from itertools import pairwise
from typing import TypeVar

from sparsemc._base.errors import InputError

T = TypeVar("T")

_QUEUED_PER_THREAD = 2  # enough that no thread idles while the caller takes a result

_one_core = ContextVar("one_core", default=False)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Use one thread within the block. An executor's task leaves the other cores to its peers."""
    token = _one_core.set(True)
    try:
        yield
    finally:
        _one_core.reset(token)


def thread_count() -> int:
    """Return ``SPARSEMC_THREADS`` if it is set, or else the cores that this process may use."""
    setting = os.environ.get("SPARSEMC_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"SPARSEMC_THREADS must be a positive whole number, not {setting!r}")
        return int(setting)
    if _one_core.get():
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_blocks(work: Callable[[int, int], T], count: int, blocks: int) -> Iterator[T]:
    """Yield ``work(start, stop)`` for `blocks` consecutive ranges that cover `count`, in order.

    Only a few results wait at any time, so the caller controls the memory.
    """
    blocks = max(1, min(blocks, count))
    ranges = pairwise(count * i // blocks for i in range(blocks + 1))
    threads = min(thread_count(), blocks)
    if threads == 1:
        yield from (work(start, stop) for start, stop in ranges)
        return
    pool = ThreadPoolExecutor(threads, thread_name_prefix="sparsemc")
    try:
        waiting: deque[Future[T]] = deque()
        for start, stop in ranges:
            waiting.append(pool.submit(work, start, stop))
            if len(waiting) > _QUEUED_PER_THREAD * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
