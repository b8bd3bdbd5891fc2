"""An ordered map over the user's executor, or over none.

A task must depend on its arguments alone. Then it gives the same result wherever it runs, and one
that is lost with its worker can simply be done again in this process.
"""

import contextlib
import logging
import re
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar
from weakref import WeakSet

from sparsemc._base.errors import InputError, SparsemcError
from sparsemc._base.progress import progress, silenced
from sparsemc._base.threads import one_core

log = logging.getLogger(__name__)

S = TypeVar("S")
T = TypeVar("T")

# These words in an error show that a task or its result could not be serialised.
_UNSENDABLE = re.compile("pickl|serializ|local object", re.IGNORECASE)
_POLL_SECONDS = 1.0  # how often we look for a dead worker in a process pool

_current: ContextVar[Executor | None] = ContextVar("executor", default=None)
_reported: WeakSet[Executor] = WeakSet()


class DaskClient(Protocol):
    """The part of ``distributed.Client`` that we use."""

    def get_executor(self, **options: Any) -> Any: ...


# What a user may pass as an executor.
ExecutorLike: TypeAlias = Executor | DaskClient


class _TaskResult(NamedTuple):
    """A task's `value`, or one of our own errors, or else why it must be done again."""

    value: Any = None
    error: SparsemcError | None = None
    lost: str | None = None


def checked_executor(value: Any) -> Executor | None:
    """Check a user's executor or Dask client. None means the one that `using` set, if any."""
    if value is None:
        return _current.get()
    if hasattr(value, "get_executor"):
        value = value.get_executor(pure=False)  # or it would hash every argument
    if isinstance(value, type) or not callable(getattr(value, "submit", None)):
        raise InputError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(), or a "
            f"Dask client, not {value!r:.80}"
        )
    executor: Executor = value
    return executor


@contextlib.contextmanager
def using(executor: Executor | None) -> Iterator[None]:
    """Within the block, work that is given no executor goes to this one."""
    token = _current.set(executor)
    try:
        yield
    finally:
        _current.reset(token)


def ordered_map(
    function: Callable[[S], T], items: Iterable[S], executor: ExecutorLike | None, label: str
) -> list[T]:
    """Return ``[function(item) for item in items]``, with progress under `label`.

    `executor` is the user's argument, unchecked. For a process pool, `function` must be defined at
    the top of a module, or be a ``functools.partial`` of one that is. The first item to fail
    raises its own error.
    """
    return list(ordered_results(function, list(items), checked_executor(executor), label))


def ordered_results(
    function: Callable[[S], T], items: list[S], executor: Executor | None, label: str
) -> Generator[T, None, None]:
    """Yield the results of `ordered_map` one at a time. Closing it cancels the waiting tasks."""
    with progress(label, len(items)) as task:
        if executor is None:
            for item in items:
                yield function(item)
                task.advance()
            return
        waiting: deque[Future[_TaskResult]] = deque()
        try:
            waiting.extend(_submit(executor, function, item) for item in items)
            for item in items:
                value, error, lost = _collect(executor, waiting[0])
                waiting.popleft()
                if error is not None:
                    raise error
                if lost is not None:
                    with using(None):
                        value = function(item)
                    _report_loss(executor, lost)  # only now is the task known to be sound
                yield value
                task.advance()
        finally:
            for future in waiting:
                future.cancel()


def _run_on_worker(function: Callable[[S], T], item: S) -> _TaskResult:
    """Do a task on a worker. It returns its errors, so any that a future raises is the pool's."""
    with using(None), silenced(), one_core():
        try:
            return _TaskResult(function(item))
        except SparsemcError as error:
            return _TaskResult(error=error)
        except Exception as error:  # it may not pickle, so the caller repeats the task to raise it
            return _TaskResult(lost=_described(error))


def _submit(executor: Executor, function: Callable[[S], T], item: S) -> Future[_TaskResult]:
    try:
        return executor.submit(_run_on_worker, function, item)
    except BrokenExecutor as error:
        future: Future[_TaskResult] = Future()
        future.set_exception(error)
        return future
    except Exception as error:
        _refuse_unsendable(error)
        raise InputError(
            f"the executor takes no work ({_described(error)}); pass one that is running"
        ) from error


def _collect(executor: Executor, future: Future[_TaskResult]) -> _TaskResult:
    if isinstance(executor, ProcessPoolExecutor):
        _wait_on_process_pool(executor, future)
    try:
        return future.result()
    except Exception as error:
        if not isinstance(error, BrokenExecutor):
            _refuse_unsendable(error)
        return _TaskResult(lost=_described(error))


def _wait_on_process_pool(pool: ProcessPoolExecutor, future: Future[_TaskResult]) -> None:
    """Wait for a result. If a worker dies, the pool has one polling period to notice by itself."""
    worker_died = False
    while not future.done() and not wait([future], _POLL_SECONDS).done:
        workers = list((getattr(pool, "_processes", None) or {}).values())
        if worker_died:
            _break_pool(pool, workers)
        worker_died = any(worker.exitcode for worker in workers)


def _break_pool(pool: Any, workers: list[Any]) -> None:
    """Make a stuck process pool notice that it is broken.

    A pool waits for ever for the rest of a result whose sender died halfway through it. We end its
    other workers, as it does itself on any other death. With no writer left on its pipe, its read
    then fails.
    """
    for worker in workers:
        worker.terminate()
    with contextlib.suppress(AttributeError, OSError):
        pool._result_queue._writer.close()


def _report_loss(executor: Executor, cause: str) -> None:
    """Log a lost task, but only once for each executor, since a broken pool loses them all."""
    with contextlib.suppress(TypeError):  # some executors allow no weak reference
        if executor in _reported:
            return
        _reported.add(executor)
    log.warning("work was lost on the executor (%s), so it is done in this process", cause)


def _refuse_unsendable(error: Exception) -> None:
    if _UNSENDABLE.search(f"{type(error).__name__} {error}"):
        raise InputError(
            f"the work cannot be sent to the executor, or back ({_described(error)}). A process "
            "pool needs functions that are defined at the top of a module; Dask also takes lambdas"
        ) from error


def _described(error: Exception) -> str:
    return f"{type(error).__name__}: {error!s:.160}"
