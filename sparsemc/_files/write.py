"""Writing CSV that is safe to open in a spreadsheet."""

import csv
import io
import numbers
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

from sparsemc._base.atomic import replacing
from sparsemc._base.errors import InputError
from sparsemc._files.cells import clean

_FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet evaluates a cell that starts with one


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[object]]
) -> None:
    """Write the whole file or leave the old one. Numbers keep every digit, and None is empty."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path must be text or a Path, not {path!r:.80}")
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a pipe or device is not replaced
            with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
                _write_rows(file, header, rows)
        else:
            text = io.StringIO(newline="")
            _write_rows(text, header, rows)
            with replacing(Path(path)) as draft:
                draft.write(text.getvalue().encode("utf-8", "backslashreplace"))
    except OSError as error:
        raise InputError(f"{os.fspath(path)} cannot be written: {error.strerror}") from None


def _write_rows(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(file)
    writer.writerow(map(_format_field, header))
    writer.writerows(map(_format_field, row) for row in rows)


def _format_field(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        return repr(float(value))
    text = "".join(character if character.isprintable() else " " for character in str(value))
    # Where lists are separated by semicolons, a spreadsheet starts a new cell after each.
    return ";".join(map(_escape_formula, text.split(";")))


def _escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would otherwise evaluate."""
    if clean(text).lstrip('" ').startswith(_FORMULA_STARTS):
        return f"'{text}"
    return text
