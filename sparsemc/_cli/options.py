"""What several commands share: ``--scheduler``, and notes on standard error."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import click

from sparsemc._base.errors import SparsemcError
from sparsemc._base.extras import optional
from sparsemc._base.progress import line_cleared, on_a_terminal
from sparsemc._base.text import printable

log = logging.getLogger(__name__)

TIMEOUT = 10.0  # seconds, to reach a scheduler


class _Notes(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage())
        if text not in self._said:
            self._said.add(text)
            with line_cleared():
                click.echo(f"Note: {text}", err=True)


@contextlib.contextmanager
def notes() -> Iterator[None]:
    """Show the library's warnings, once each; on a terminal, also that it is compiling."""
    library, compiler = logging.getLogger("sparsemc"), logging.getLogger("sparsemc._base.jit")
    handler, level, propagate = _Notes(), compiler.level, library.propagate
    library.addHandler(handler)
    library.propagate = False
    if on_a_terminal():
        compiler.setLevel(logging.INFO)
    try:
        yield
    finally:
        library.removeHandler(handler)
        library.propagate = propagate
        compiler.setLevel(level)


def scheduler_option(command: Callable[..., None]) -> Callable[..., None]:
    """Add ``--scheduler``. The command runs with that cluster as the executor in use."""

    @click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Send the heavy work to this Dask scheduler, which must be one that you trust.",
    )
    @functools.wraps(command)
    def wrapped(*arguments: Any, scheduler: str | None, **options: Any) -> None:
        with contextlib.ExitStack() as stack:
            if scheduler is not None:
                from sparsemc._base.executors import checked_executor, using

                stack.enter_context(
                    using(checked_executor(stack.enter_context(_client(scheduler))))
                )
            command(*arguments, **options)

    return wrapped


def _client(address: str) -> Any:
    if not address.strip():  # Dask would start a cluster, or take an address from its settings
        raise click.BadParameter("the address is empty", param_hint="--scheduler")
    try:
        distributed = optional("distributed", "--scheduler", "sparsemc[dask]")
        client = distributed.Client(address, timeout=TIMEOUT, set_as_default=False)
    except SparsemcError as error:
        raise click.ClickException(str(error)) from None
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise click.ClickException(f"no Dask scheduler answers at {address!r}: {error}") from None
    if not client.nthreads():
        log.warning("the scheduler has no workers yet; the work will wait for one")
    return client
