"""One line that says what long work is doing, on a terminal or in a notebook.

The line lists every task under way, outermost first. A thread draws it, so it keeps moving during
one long step. Where nobody is watching there is no thread, and a task is only a counter.
"""

import contextlib
import multiprocessing
import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TextIO

from sparsemc._base.text import printable

DELAY = 1.0  # seconds before the line appears
PERIOD = 0.2  # seconds between redrawings

_silent = ContextVar("silent", default=False)


@dataclass(eq=False)
class Task:
    """A counter of work done. Its `label` and `total` may be changed as the work goes on."""

    label: str
    total: int | None = None
    done: int = 0

    def advance(self, count: int = 1) -> None:
        self.done += count

    def __str__(self) -> str:
        if self.total is not None:
            return f"{self.label} {self.done:,}/{self.total:,}"
        return f"{self.label} {self.done:,}" if self.done else self.label


class _StatusLine:
    """The line, and the thread that draws it. Hold `_lock` to call `write` or to change `tasks`."""

    def __init__(self, stream: TextIO) -> None:
        self.tasks: list[Task] = []
        self.finished = threading.Event()
        self._stream = stream
        self._width = 0  # of the text now on the screen
        self._began = time.monotonic()
        self.thread = threading.Thread(target=self._draw, name="sparsemc-progress", daemon=True)
        self.thread.start()

    def _draw(self) -> None:
        pause = DELAY
        while not self.finished.wait(pause):
            pause = PERIOD
            with _lock:
                if self.tasks:
                    names = " > ".join(dict.fromkeys(map(str, self.tasks)))
                    self.write(f"{names} ({time.monotonic() - self._began:.0f} s)")

    def write(self, text: str) -> None:
        """Draw over the line. An empty text erases it, and leaves the cursor at its start."""
        # A line that wrapped could not be drawn over.
        room = max(shutil.get_terminal_size().columns - 1, 1)
        text = printable(text)[:room]
        if text or self._width:
            ending = "" if text else "\r"
            with contextlib.suppress(OSError, ValueError):  # a closed terminal must not stop work
                self._stream.write("\r" + text.ljust(self._width) + ending)
                self._stream.flush()
        self._width = len(text)


_lock = threading.RLock()
_line: _StatusLine | None = None


@contextlib.contextmanager
def progress(label: str, total: int | None = None) -> Iterator[Task]:
    """Show a task for as long as the block runs. Call its `advance` after each unit of work."""
    global _line
    task = Task(label, total)
    stream = _watched_stream()
    if stream is None:
        yield task
        return
    with _lock:
        if _line is None:
            _line = _StatusLine(stream)
        line = _line
        line.tasks.append(task)
    try:
        yield task
    finally:
        with _lock:
            line.tasks.remove(task)
            was_last = not line.tasks
            if was_last:
                _line = None
                line.finished.set()
                line.write("")
        if was_last:
            line.thread.join()


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Show no task that starts within the block."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


@contextlib.contextmanager
def line_cleared() -> Iterator[None]:
    """Keep the line out of the way of what the block prints."""
    with _lock:
        if _line is not None:
            _line.write("")
        yield


def on_a_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is no stream, or it is closed
        return False


def _watched_stream() -> TextIO | None:
    """Return the stream on which a person would see the line, if there is one."""
    off = os.environ.get("SPARSEMC_PROGRESS", "").lower() in ("0", "off", "no", "false")
    # The workers of a pool share their parent's terminal.
    if off or _silent.get() or multiprocessing.parent_process() is not None:
        return None
    if type(sys.stdout).__module__.startswith("ipykernel."):
        return sys.stdout  # a notebook paints standard error red
    return sys.stderr if on_a_terminal() and os.environ.get("TERM") != "dumb" else None


def _reset_after_fork() -> None:
    """A forked child has no drawing thread, which may have been holding the lock."""
    global _line, _lock
    _line = None
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
