"""Tables from wherever they come: a text file, a workbook or a data frame."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._files.cells import MAX_BYTES, Sheet, as_cell, as_text, require_size, width
from sparsemc._files.delimited import SEPARATORS, read_delimited
from sparsemc._files.numbers import MARKS
from sparsemc._files.text import decode, read_bytes, unfenced
from sparsemc._files.workbook import read_workbook

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as xlsx or CSV",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"PAR1": "a Parquet file; read it as a data frame, and pass that",
    b"%PDF": "a PDF file, not a table; download the data as CSV",
    b"<!doctype html": "a web page, not a table; download the data as CSV",
    b"<html": "a web page, not a table; download the data as CSV",
}


@contextmanager
def naming(source: Any) -> Iterator[str]:
    """What to call the source, which is put before any error that is raised inside."""
    if isinstance(source, str | os.PathLike):
        name = os.fsdecode(source)
    elif hasattr(source, "columns") and any(
        hasattr(source, m) for m in ("itertuples", "iter_rows")
    ):
        name = "data frame"
    else:
        raise InputError(f"the source must be a path or a data frame, not {source!r:.80}")
    try:
        yield name
    except InputError as error:
        raise InputError(f"{name:.300}: {error}") from None


def read_sheets(
    source: Any, sheet: str | None = None, separator: str | None = None, decimal: str | None = None
) -> list[Sheet]:
    """The sheets that hold anything, or only the one named. There is at least one."""
    if separator is not None:
        checks.choice(separator, "separator", SEPARATORS)
    if decimal is not None:
        checks.choice(decimal, "decimal", MARKS)
    if isinstance(source, str | os.PathLike):
        sheets = _from_file(Path(os.fsdecode(source)), separator, decimal)
    else:
        sheets = [_from_frame(source)]
    if sheet is not None:
        names = [found.name for found in sheets if found.name is not None]
        sheets = [s for s in sheets if s.name and s.name.casefold() == str(sheet).casefold()]
        if not sheets:
            there = (
                f"the sheets are {', '.join(map(repr, names))}" if names else "only xlsx has any"
            )
            raise InputError(f"there is no sheet {sheet!r:.80}; {there}")
    if not (sheets := [found for found in sheets if found.rows]):
        raise InputError("it is empty")
    return sheets


def _from_file(path: Path, separator: str | None, decimal: str | None) -> list[Sheet]:
    raw = read_bytes(path, MAX_BYTES, "a table")
    if raw.startswith(b"PK\x03\x04"):
        return read_workbook(raw)
    for start, kind in _FOREIGN.items():
        if raw.startswith(start) or raw[:100].lstrip().lower().startswith(start):
            raise InputError(f"this is {kind}")
    text, note = decode(raw)
    sheet = read_delimited(unfenced(text), separator, decimal)
    if note:
        sheet.notes.append(note)
    return [sheet]


def _from_frame(frame: Any) -> Sheet:
    """By the methods of pandas or Polars, which are not imported. Lines count as in its CSV."""
    require_size(len(frame), len(frame) * len(frame.columns))
    if hasattr(frame, "itertuples"):
        if any(name is not None for name in frame.index.names):
            frame = frame.reset_index(allow_duplicates=True)
        records = frame.itertuples(index=False, name=None)
    else:
        records = frame.iter_rows()
    levels = (name if isinstance(name, tuple) else (name,) for name in frame.columns)
    header = [" ".join(as_text(as_cell(part)) for part in name).strip() for name in levels]
    sheet = Sheet([[*header]], [1], labelled=True)
    for line, record in enumerate(records, start=2):
        if width(row := list(map(as_cell, record))):
            sheet.rows.append(row)
            sheet.lines.append(line)
    return sheet
