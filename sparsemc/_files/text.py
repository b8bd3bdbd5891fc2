"""From a file's bytes to its text."""

import codecs
import os
import re
from pathlib import Path

from sparsemc._base.errors import InputError

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int, what: str) -> bytes:
    """The whole file, unless it is longer than `limit`. A pipe has no size until it is read."""
    try:
        with path.open("rb") as file:
            too_long = os.fstat(file.fileno()).st_size > limit
            raw = b"" if too_long else file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if too_long or len(raw) > limit:
        raise InputError(f"{what} may have at most {limit:,} bytes")
    return raw


def decode(raw: bytes) -> tuple[str, str | None]:
    """The text, with Unix line ends, and a note if its encoding had to be guessed."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), _unmarked(raw))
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
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"), note


def unfenced(text: str) -> str:
    """Without the fence of a block that was copied from Markdown. Lines keep their numbers."""
    return re.sub(r"(?m)^```\w* *$", "", text) if text.lstrip().startswith("```") else text


def _unmarked(raw: bytes) -> str:
    """Wide encodings give themselves away by the zeros beside a first ASCII character."""
    if raw[:3] == b"\0\0\0":
        return "utf-32-be"
    if raw[1:4] == b"\0\0\0":
        return "utf-32-le"
    return {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(0), "utf-8")
