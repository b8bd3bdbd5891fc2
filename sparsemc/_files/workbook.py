"""Excel workbooks, through openpyxl.

An xlsx file is a zip archive of XML parts, so a small one can unpack to any size. The archive is
checked before openpyxl sees it.
"""

import io
import re
import warnings
import zipfile
from typing import Any

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Sheet, as_cell, filled_width, require_size

# These limits bound the time and memory of unpacking.
MAX_UNPACKED_BYTES = 128_000_000
_MAX_PARTS = 2_000
_EXCEL_ROWS = 2**20  # the height of Excel's grid, which formatting alone can fill with empty rows
_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")


def read_workbook(raw: bytes) -> list[Sheet]:
    """Return every sheet of a workbook. A formula is read as the value that was saved with it."""
    import openpyxl  # slow to import

    try:
        notes = _check_archive(raw)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            book = openpyxl.load_workbook(
                io.BytesIO(raw), read_only=True, data_only=True, keep_links=False
            )
            return _read_worksheets(book, notes)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"not a readable xlsx workbook ({error!s:.80}); save it again, as xlsx or CSV"
        ) from None


def _check_archive(raw: bytes) -> list[str]:
    """Refuse an archive that is not a workbook of moderate size. Return any notes on it."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        parts = archive.infolist()
        unpacked_size = sum(part.file_size for part in parts)
        if len(parts) > _MAX_PARTS or unpacked_size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"a workbook may unpack to at most {MAX_UNPACKED_BYTES:,} bytes in {_MAX_PARTS:,} "
                "parts; keep only the sheets and rows that you need"
            )
        if not any(part.filename.startswith("xl/") for part in parts):
            raise InputError(
                "a zip archive that is not an xlsx workbook; unpack it, or save as CSV"
            )
        lacks_values = False
        for part in parts:
            if _FORMULA_WITHOUT_VALUE.search(_unpack_checked(archive, part)):
                lacks_values = True
    if lacks_values:
        return ["some formulas have no saved value, and are read as empty cells"]
    return []


def _unpack_checked(archive: zipfile.ZipFile, part: zipfile.ZipInfo) -> bytes:
    """Unpack a part no further than its declared size, and refuse XML that can expand itself."""
    if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("the workbook is packed as no spreadsheet does; save it again")
    with archive.open(part) as file:
        content = file.read(part.file_size + 1)
    # Without its zero bytes, UTF-16 text can be searched as ASCII.
    if b"<!ENTITY" in content.replace(b"\0", b""):
        raise InputError("the workbook declares XML entities; save it again, or as CSV")
    return content


def _read_worksheets(book: Any, notes: list[str]) -> list[Sheet]:
    """Convert the worksheets. The limits on rows and cells apply to all of them together."""
    sheets = []
    cell_count = 0
    row_count = 0
    for worksheet in book.worksheets:
        worksheet.reset_dimensions()  # the declared ones are often wrong
        sheet = Sheet([], [], name=worksheet.title, notes=list(notes))
        for line, values in enumerate(worksheet.iter_rows(values_only=True), start=1):
            cell_count += max(len(values), 1)
            # Empty rows count only once there are more than Excel can write.
            require_size(line if line > _EXCEL_ROWS else row_count, cell_count)
            row = list(map(as_cell, values))
            if width := filled_width(row):
                sheet.append(row[:width], line)
                row_count += 1
        sheets.append(sheet)
    return sheets
