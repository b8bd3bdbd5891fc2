"""Tables from wherever they come: a file in any of several formats, or a data frame.

A new file format is recognised in `_read_content`, and needs only to return sheets.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from sparsemc._base import checks
from sparsemc._base.errors import InputError
from sparsemc._files import archives
from sparsemc._files.cells import (
    MAX_BYTES,
    Row,
    Sheet,
    as_cell,
    as_text,
    require_size,
)
from sparsemc._files.delimited import SEPARATORS, read_delimited
from sparsemc._files.json_tables import is_json, read_json
from sparsemc._files.numbers import DECIMAL_MARKS
from sparsemc._files.parquet import PARQUET_SIGNATURE, read_parquet
from sparsemc._files.text import decode, read_bytes, unfenced
from sparsemc._files.workbook import describe_unsaved_formulas, read_workbook

# From the first bytes of a format that is not read to what the user is told about it.
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as xlsx or CSV",
    archives.GZIP_SIGNATURE: "an archive inside an archive; unpack it first",
    b"7z\xbc\xaf": "a 7z archive; unpack it first",
    b"%PDF": "a PDF file, not a table; download the data as CSV",
    b"<!doctype html": "a web page, not a table; download the data as CSV",
    b"<html": "a web page, not a table; download the data as CSV",
}
_SIGNATURE_WINDOW = 100  # bytes, since a web page may start with white space


class DataFrame(Protocol):
    """A data frame of pandas or Polars. Neither library is imported."""

    @property
    def columns(self) -> Any: ...

    def __len__(self) -> int: ...


TableSource: TypeAlias = str | os.PathLike[str] | DataFrame


def source_name(source: TableSource) -> str:
    """Return what messages call the source. Anything but a path or a data frame is refused."""
    if isinstance(source, str | os.PathLike):
        return os.fsdecode(source)
    has_rows = hasattr(source, "itertuples") or hasattr(source, "iter_rows")
    if hasattr(source, "columns") and has_rows:
        return "data frame"
    raise InputError(f"the source must be a path or a data frame, not {source!r:.80}")


@contextmanager
def errors_prefixed_with(name: str) -> Iterator[None]:
    """Put the name of the source before any `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name:.300}: {error}") from None


@contextmanager
def unsaved_formulas_explained(sheets: list[Sheet]) -> Iterator[None]:
    """Blame any formulas without values for an `InputError` that is raised inside."""
    try:
        yield
    except InputError as error:
        if count := sum(sheet.unsaved_formulas for sheet in sheets):
            raise InputError(f"{describe_unsaved_formulas(count)}. As it is, {error}") from None
        raise


def read_sheets(
    source: TableSource,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> list[Sheet]:
    """Return the sheets that are not empty, or only the one named. There is at least one."""
    if separator is not None:
        checks.choice(separator, "separator", SEPARATORS)
    if decimal is not None:
        checks.choice(decimal, "decimal", DECIMAL_MARKS)
    if isinstance(source, str | os.PathLike):
        sheets = _read_file(Path(os.fsdecode(source)), separator, decimal)
    else:
        sheets = [_read_frame(source)]
    if sheet is not None:
        sheets = _sheets_named(sheet, sheets)
    filled = [candidate for candidate in sheets if candidate.rows]
    if not filled:
        with unsaved_formulas_explained(sheets):
            raise InputError("it is empty")
    return filled


def _sheets_named(name: str, sheets: list[Sheet]) -> list[Sheet]:
    wanted = str(name).casefold()
    matching = [sheet for sheet in sheets if sheet.name and sheet.name.casefold() == wanted]
    if matching:
        return matching
    names = ", ".join(repr(sheet.name) for sheet in sheets if sheet.name is not None)
    hint = f"the sheets are {names}" if names else "only xlsx, zip and JSON have any"
    raise InputError(f"there is no sheet {name!r:.80}; {hint}")


def _read_file(path: Path, separator: str | None, decimal: str | None) -> list[Sheet]:
    """Read a file in the format that its content shows, whatever its name says."""
    raw = read_bytes(path, MAX_BYTES, "a table")
    if raw.startswith(archives.GZIP_SIGNATURE):
        raw = archives.unpack_gzip(raw)
    if not archives.is_plain_zip(raw):
        return _read_content(raw, path.name, separator, decimal)
    sheets = []
    for name, content in archives.unpack_zip(raw).items():
        with errors_prefixed_with(name):
            for sheet in _read_content(content, Path(name).name, separator, decimal):
                sheet.name = name if sheet.name is None else f"{name}/{sheet.name}"
                sheets.append(sheet)
        rows = [row for sheet in sheets for row in sheet.rows]
        require_size(len(rows), sum(map(len, rows)))
    return sheets


def _read_content(
    raw: bytes, file_name: str, separator: str | None, decimal: str | None
) -> list[Sheet]:
    if raw.startswith(archives.ZIP_SIGNATURE):
        sheets = read_workbook(raw)
    elif raw.startswith(PARQUET_SIGNATURE):
        sheets = [read_parquet(raw)]
    else:
        _refuse_unsupported_format(raw)
        sheets = _read_text(raw, separator, decimal)
    for sheet in sheets:
        sheet.file_name = file_name
    return sheets


def _read_text(raw: bytes, separator: str | None, decimal: str | None) -> list[Sheet]:
    text, encoding_note = decode(raw)
    text = unfenced(text)
    sheets = read_json(text) if is_json(text) else [read_delimited(text, separator, decimal)]
    if encoding_note:
        for sheet in sheets:
            sheet.notes.append(encoding_note)
    return sheets


def _refuse_unsupported_format(raw: bytes) -> None:
    opening = raw[:_SIGNATURE_WINDOW].lstrip().lower()
    for signature, description in _UNSUPPORTED.items():
        if raw.startswith(signature) or opening.startswith(signature):
            raise InputError(f"this is {description}")


def _read_frame(frame: Any) -> Sheet:
    """Read a data frame. Its lines are numbered as in the CSV file that it would write."""
    require_size(len(frame), len(frame) * len(frame.columns))
    is_pandas = hasattr(frame, "itertuples")
    if is_pandas and any(name is not None for name in frame.index.names):
        # An index with a name holds data, such as the strikes.
        frame = frame.reset_index(allow_duplicates=True)
    records = frame.itertuples(index=False, name=None) if is_pandas else frame.iter_rows()
    header: Row = [_column_title(name) for name in frame.columns]
    return Sheet.from_records(header, (map(as_cell, record) for record in records))


def _column_title(name: object) -> str:
    """Join the levels of a column's name, so that ("Call", "Bid") is "Call Bid"."""
    levels = name if isinstance(name, tuple) else (name,)
    return " ".join(as_text(as_cell(level)) for level in levels).strip()
