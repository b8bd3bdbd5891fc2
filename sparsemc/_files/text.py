"""From a file's bytes to its text."""

import codecs
import os
import re
from pathlib import Path

from sparsemc._base.errors import InputError

# UTF-32 comes before UTF-16, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DOS_END_OF_FILE = "\x1a"


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    """Read a whole file of at most `limit` bytes. `what` names the kind of file in the error."""
    try:
        with path.open("rb") as file:
            too_long = os.fstat(file.fileno()).st_size > limit
            # A pipe has no size until it is read, so the read is limited too.
            raw = b"" if too_long else file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot be read: {reason}") from None
    if too_long or len(raw) > limit:
        raise InputError(f"{what} may have at most {limit:,} bytes")
    return raw


def decode(raw: bytes) -> tuple[str, str | None]:
    """Return the text with Unix line ends, and a note if its encoding had to be guessed."""
    encoding = _detect_encoding(raw)
    note = None
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding != "utf-8":
            raise InputError(f"line {line} is not valid {encoding}; save it as UTF-8") from None
        # Keys, numbers and formulas are ASCII, so the guess can touch only names and comments.
        note = f"line {line} is not UTF-8; reading the file as Windows-1252"
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text, note


def unfenced(text: str) -> str:
    """Remove the fence of a block that was copied from Markdown. Lines keep their numbers."""
    if not text.lstrip().startswith("```"):
        return text
    return re.sub(r"(?m)^```\w* *$", "", text)


def _detect_encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, a wide encoding shows in the zero bytes beside a first ASCII character.
    if raw[:3] == b"\0\0\0":
        return "utf-32-be"
    if raw[1:4] == b"\0\0\0":
        return "utf-32-le"
    if raw[:1] == b"\0":
        return "utf-16-be"
    if raw[1:2] == b"\0":
        return "utf-16-le"
    return "utf-8"
