"""Reading a model file: from its bytes to validated tables."""

import logging
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationError

from sparsemc._base.errors import InputError
from sparsemc._cli import schema
from sparsemc._cli.asks import AnyQuestion
from sparsemc._cli.schema_errors import explain
from sparsemc._files.text import decode, read_bytes, unfenced

log = logging.getLogger(__name__)

FORMAT = 1  # the latest format that this release reads
MAX_BYTES = 10_000_000  # as in docs/limits.md

# The keys whose values are words from a fixed list, and so may be in any letter case.
_KEYWORD_KEYS = {
    "ask", "grids", "knock", "law", "method", "monitoring", "of",
    "region", "scheme", "side", "style", "type"
}  # fmt: skip

# No table of a valid file lies deeper than this, so the change of case need not recurse further.
_MAX_NESTING = 12

# Word processors put these in place of spaces, quotation marks and the minus sign.
_LOOKALIKES = re.compile("[\u00a0\u200b\u202f\u2018\u2019\u201c\u201d\u2212]")


class ModelFile(schema.TomlTable):
    """The top level of a model file."""

    format: schema.Count = FORMAT
    title: str | None = None
    model: Annotated[schema.AnyModelTable, Field(discriminator="type")] | None = None
    models: dict[str, Annotated[schema.AnyModelTable, Field(discriminator="type")]] = Field({})
    chain: schema.ChainTable = schema.ChainTable()
    question: list[Annotated[AnyQuestion, Field(discriminator="ask")]] = Field([])


def read_model_file(path: Path) -> ModelFile:
    """Read and validate a file. An `InputError` names the place of the first mistake."""
    data = _in_lower_case(_read_toml(path), key="", depth=0)
    if isinstance(data.get("format"), int) and data["format"] > FORMAT:
        raise InputError(f"format: this release reads format {FORMAT}; upgrade sparsemc")
    try:
        return ModelFile.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(error, ModelFile)) from None


def _read_toml(path: Path) -> dict[str, Any]:
    text, encoding_note = decode(read_bytes(path, MAX_BYTES, "a model file"))
    if encoding_note:
        log.warning("%s: %s", path, encoding_note)
    try:
        return tomllib.loads(unfenced(text))
    except tomllib.TOMLDecodeError as error:
        hint = _invisible_cause(text, str(error), encoding_guessed=bool(encoding_note))
        raise InputError(f"not valid TOML: {error}{hint}") from None
    except (RecursionError, ValueError):
        raise InputError("not valid TOML: a value is too long or too deeply nested") from None


def _invisible_cause(text: str, message: str, *, encoding_guessed: bool) -> str:
    """A clause to add to a syntax error, if its cause cannot be seen on the screen."""
    position = re.search(r"at line (\d+)", message)
    if position is None:
        return ""
    line = text.split("\n")[int(position[1]) - 1]
    if encoding_guessed and not line.isascii():
        return "; save the file as UTF-8"
    if lookalike := _LOOKALIKES.search(line):
        return f"; the line has a {unicodedata.name(lookalike[0]).lower()}, so type it again"
    return ""


def _in_lower_case(value: Any, key: str, depth: int) -> Any:
    """The value that stands under `key`, with its keys and keywords in lower case."""
    if isinstance(value, str):
        return value.lower() if key in _KEYWORD_KEYS else value
    if depth > _MAX_NESTING:
        return value
    if isinstance(value, list):
        return [_in_lower_case(item, "", depth + 1) for item in value]
    if isinstance(value, dict):
        return _table_in_lower_case(value, key, depth)
    return value


def _table_in_lower_case(table: dict[str, Any], key: str, depth: int) -> dict[str, Any]:
    holds_model_names = key == "models"
    lowered: dict[str, Any] = {}
    for name, item in table.items():
        # Some laws of SciPy have both a parameter N and a parameter n.
        keeps_case = holds_model_names or (key == "parameters" and len(name) == 1)
        spelling = name if keeps_case else name.lower()
        if spelling in lowered:
            raise InputError(f"the key {name!r:.60} is given twice, in different cases; keep one")
        # A model's name means nothing to us, even if it is spelt like one of our keys.
        inner_key = "" if holds_model_names else spelling
        lowered[spelling] = _in_lower_case(item, inner_key, depth + 1)
    return lowered
