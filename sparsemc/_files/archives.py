"""Tables inside gzip and zip archives. What is unpacked has the size limit of a plain file."""

import gzip
import io
import zipfile
import zlib
from pathlib import PurePosixPath

from sparsemc._base.errors import InputError
from sparsemc._files.cells import MAX_BYTES

GZIP_SIGNATURE = b"\x1f\x8b"
ZIP_SIGNATURE = b"PK\x03\x04"
MAX_MEMBERS = 100
_TABLE_SUFFIXES = ("", ".csv", ".tsv", ".txt", ".dat", ".json", ".jsonl", ".xlsx", ".parquet")
# What the standard library raises for an archive that is damaged, cut short or encrypted.
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile)


def unpack_gzip(raw: bytes) -> bytes:
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            content = file.read(MAX_BYTES + 1)
    except _DAMAGE as error:
        raise _damage_error(error) from None
    _require_unpacked_size(len(content))
    return content


def is_plain_zip(raw: bytes) -> bool:
    """Tell a zip archive of files from a workbook, which is a zip archive too."""
    if not raw.startswith(ZIP_SIGNATURE):
        return False
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            return not any(name.startswith("xl/") for name in archive.namelist())
    except _DAMAGE:
        raise InputError(
            "not a readable xlsx workbook or zip archive; download it or save it again"
        ) from None


def unpack_zip(raw: bytes) -> dict[str, bytes]:
    """Return the content of each member whose name is that of a table."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = [member for member in archive.infolist() if _is_table(member)]
            if not 1 <= len(members) <= MAX_MEMBERS:
                raise InputError(
                    f"a zip archive must hold from 1 to {MAX_MEMBERS} tables, as CSV, JSON, xlsx "
                    f"or Parquet, and this has {len(members):,}; unpack it, or save as CSV"
                )
            _require_unpacked_size(sum(member.file_size for member in members))
            return {member.filename: _unpack_member(archive, member) for member in members}
    except InputError:
        raise
    except _DAMAGE as error:
        raise _damage_error(error) from None


def _is_table(member: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(member.filename.lower())
    is_clutter = path.name.startswith((".", "readme", "license")) or path.name == "mimetype"
    return not member.is_dir() and not is_clutter and path.suffix in _TABLE_SUFFIXES


def _unpack_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Unpack no further than the declared size, which only these two methods can promise."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError("the zip archive is packed by an unusual method; unpack it first")
    with archive.open(member) as file:
        return file.read(member.file_size + 1)


def _require_unpacked_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"an archive may unpack to at most {MAX_BYTES:,} bytes; unpack it, and keep only the "
            "rows that you need"
        )


def _damage_error(error: Exception) -> InputError:
    return InputError(
        f"the archive cannot be unpacked ({error!s:.80}); download it again, or unpack it first"
    )
