"""Writing CSV that is safe to open in a spreadsheet."""

import csv
import io
import numbers
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

from sparsemc._base.atomic import replacing
from sparsemc._base.errors import InputError
from sparsemc._files.cells import clean


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Write the whole file or leave the old one. Numbers keep every digit, and None is empty."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path must be text or a Path, not {path!r:.80}")
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or device is not replaced
            with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
                _write(file, header, rows)
        else:
            text = io.StringIO(newline="")
            _write(text, header, rows)
            with replacing(Path(path)) as draft:
                draft.write(text.getvalue().encode("utf-8", "backslashreplace"))
    except OSError as error:
        raise InputError(f"{os.fspath(path)} cannot be written: {error.strerror}") from None


def _write(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(file)
    writer.writerow(map(_field, header))
    writer.writerows(map(_field, row) for row in rows)


def _field(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, numbers.Real):
        return str(value) if isinstance(value, numbers.Integral) else repr(float(value))
    text = "".join(c if c.isprintable() else " " for c in str(value))
    # Where lists are separated by semicolons, a spreadsheet starts a new cell after each.
    return ";".join(
        f"'{part}" if clean(part).lstrip('" ').startswith(("=", "+", "-", "@")) else part
        for part in text.split(";")
    )
