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

_UNSENDABLE = re.compile("pickl|serializ|local object", re.IGNORECASE)
_PATIENCE = 1.0  # seconds between looks at the workers of a process pool

_current: ContextVar[Executor | None] = ContextVar("executor", default=None)
_reported: WeakSet[Executor] = WeakSet()


class DaskClient(Protocol):
    """The part of ``distributed.Client`` that we use."""

    def get_executor(self, **options: Any) -> Any: ...


# What a user may pass as an executor.
ExecutorLike: TypeAlias = Executor | DaskClient


class _Outcome(NamedTuple):
    """A task's `value`, or one of our own errors, or else why it must be done again."""

    value: Any = None
    error: SparsemcError | None = None
    lost: str | None = None


def checked_executor(value: Any) -> Executor | None:
    """An executor, or that of a Dask client. None means the one that `using` set, if any."""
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
    function: Callable[[S], T], items: Iterable[S], executor: Any, label: str
) -> list[T]:
    """``[function(item) for item in items]``, with progress under `label`.

    `executor` is the user's argument, unchecked. For a process pool, `function` must be defined at
    the top of a module, or be a ``functools.partial`` of one that is. The first item to fail
    raises its own error.
    """
    return list(ordered_results(function, list(items), checked_executor(executor), label))


def ordered_results(
    function: Callable[[S], T], items: list[S], executor: Executor | None, label: str
) -> Generator[T, None, None]:
    """As `ordered_map`, one at a time. Close it, to cancel what has not started."""
    with progress(label, len(items)) as task:
        if executor is None:
            for item in items:
                yield function(item)
                task.advance()
            return
        waiting: deque[Future[_Outcome]] = deque()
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


def _run(function: Callable[[S], T], item: S) -> _Outcome:
    """On the worker. Errors are returned, so whatever a future raises is the executor's own."""
    with using(None), silenced(), one_core():
        try:
            return _Outcome(function(item))
        except SparsemcError as error:
            return _Outcome(error=error)
        except Exception as error:  # it may not survive the journey, so it is met again at home
            return _Outcome(lost=_described(error))


def _submit(executor: Executor, function: Callable[[S], T], item: S) -> Future[_Outcome]:
    try:
        return executor.submit(_run, function, item)
    except BrokenExecutor as error:
        future: Future[_Outcome] = Future()
        future.set_exception(error)
        return future
    except Exception as error:
        _refuse_unsendable(error)
        raise InputError(
            f"the executor takes no work ({_described(error)}); pass one that is running"
        ) from error


def _collect(executor: Executor, future: Future[_Outcome]) -> _Outcome:
    if isinstance(executor, ProcessPoolExecutor):
        suspect = False
        while not future.done() and not wait([future], _PATIENCE).done:
            workers = list((getattr(executor, "_processes", None) or {}).values())
            if suspect:
                _unjam(executor, workers)
            suspect = any(worker.exitcode for worker in workers)
    try:
        return future.result()
    except Exception as error:
        if not isinstance(error, BrokenExecutor):
            _refuse_unsendable(error)
        return _Outcome(lost=_described(error))


def _unjam(pool: Any, workers: list[Any]) -> None:
    """A pool waits for ever for the rest of a result whose sender died halfway through it.

    Ending its other workers is what it does itself on any other death. With no writer left on its
    pipe, it then finds that it is broken.
    """
    for worker in workers:
        worker.terminate()
    with contextlib.suppress(AttributeError, OSError):
        pool._result_queue._writer.close()


def _report_loss(executor: Executor, cause: str) -> None:
    """Once an executor: a broken pool loses every task from then on."""
    with contextlib.suppress(TypeError):  # it cannot be remembered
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
