"""Excel workbooks, through openpyxl."""

import io
import re
import warnings
import zipfile
from typing import Any

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Sheet, as_cell, require_size, width

MAX_UNPACKED = 128_000_000
_MAX_PARTS = 2_000
_LAST_ROW = 2**20  # of Excel's grid; formatting alone can reach it
_NO_VALUE = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def read_workbook(raw: bytes) -> list[Sheet]:
    import openpyxl  # slow to import

    try:
        notes = _inspect(raw)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(
                io.BytesIO(raw), read_only=True, data_only=True, keep_links=False
            )
            return _sheets(book, notes)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"not a readable xlsx workbook ({error!s:.80}); save it again, as xlsx or CSV"
        ) from None


def _inspect(raw: bytes) -> list[str]:
    """Refuse a small file that would swell. No part is unpacked beyond its declared size."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        if len(parts) > _MAX_PARTS or sum(part.file_size for part in parts) > MAX_UNPACKED:
            raise InputError(
                f"a workbook may unpack to at most {MAX_UNPACKED:,} bytes in {_MAX_PARTS:,} parts; "
                "keep only the sheets and rows that you need"
            )
        if not any(part.filename.startswith("xl/") for part in parts):
            raise InputError(
                "a zip archive that is not an xlsx workbook; unpack it, or save as CSV"
            )
        unsaved = False
        for part in parts:
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError("the workbook is packed as no spreadsheet does; save it again")
            with archive.open(part) as file:
                content = file.read(part.file_size + 1)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise InputError("the workbook declares XML entities; save it again, or as CSV")
            unsaved |= _NO_VALUE.search(content) is not None
    return ["some formulas have no saved value, and are read as empty cells"] * unsaved


def _sheets(book: Any, notes: list[str]) -> list[Sheet]:
    sheets, cells, kept = [], 0, 0
    for page in book.worksheets:
        page.reset_dimensions()  # the declared ones are often wrong
        sheet = Sheet([], [], name=page.title, notes=list(notes))
        for line, values in enumerate(page.iter_rows(values_only=True), start=1):
            cells += len(values) or 1
            require_size(line if line > _LAST_ROW else kept, cells)
            row = list(map(as_cell, values))
            if filled := width(row):
                sheet.rows.append(row[:filled])
                sheet.lines.append(line)
                kept += 1
        sheets.append(sheet)
    return sheets
