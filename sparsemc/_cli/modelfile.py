"""Reading a model file, and saying where it is wrong."""

import json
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
from sparsemc._cli.formula import suggestion
from sparsemc._files.text import decode, read_bytes, unfenced

log = logging.getLogger(__name__)

FORMAT = 1
MAX_BYTES = 10_000_000
_KEYWORDS = {
    "ask", "grids", "knock", "law", "method", "of", "region", "scheme", "side", "style", "type"
}  # fmt: skip
_DEEPEST = 12  # no table of a valid file lies deeper


class ModelFile(schema.Table):
    format: schema.Count = FORMAT
    title: str | None = None
    model: Annotated[schema.ModelTable, Field(discriminator="type")] | None = None
    models: dict[str, Annotated[schema.ModelTable, Field(discriminator="type")]] = Field({})
    chain: schema.ChainTable = schema.ChainTable()
    question: list[Annotated[AnyQuestion, Field(discriminator="ask")]] = Field([])


def read_model_file(path: Path) -> ModelFile:
    text, note = decode(read_bytes(path, MAX_BYTES, "a model file"))
    if note:
        log.warning("%s: %s", path, note)
    try:
        data = tomllib.loads(unfenced(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}{_hint(text, note, str(error))}") from None
    except (RecursionError, ValueError):
        raise InputError("not valid TOML: a value is too long or too deeply nested") from None
    data = _in_lower_case(data, "", 0)
    if isinstance(data.get("format"), int) and data["format"] > FORMAT:
        raise InputError(f"format: this release reads format {FORMAT}; upgrade sparsemc")
    try:
        return ModelFile.model_validate(data)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        first = min(error.errors(), key=lambda found: found["type"] != "extra_forbidden")
        raise InputError(_explain(first)) from None


def _in_lower_case(value: Any, key: str, depth: int) -> Any:
    """With keys and keywords in lower case, but for models' names and SciPy's N beside its n."""
    if isinstance(value, str):
        return value.lower() if key in _KEYWORDS else value
    if depth > _DEEPEST:
        return value
    if isinstance(value, list):
        return [_in_lower_case(item, "", depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    table: dict[str, Any] = {}
    for name, item in value.items():
        word = name if key == "models" or (key == "parameters" and len(name) == 1) else name.lower()
        if word in table:
            raise InputError(f"the key {name!r:.60} is given twice, in different cases; keep one")
        table[word] = _in_lower_case(item, "" if key == "models" else word, depth + 1)
    return table


def _hint(text: str, note: str | None, error: str) -> str:
    """The cause of a syntax error that cannot be seen on the screen."""
    found = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if note and not line.isascii():
        return "; save the file as UTF-8"
    if odd := re.search("[\u00a0\u200b\u202f\u2018\u2019\u201c\u201d\u2212]", line):
        return f"; the line has a {unicodedata.name(odd[0]).lower()}, so type it again"
    return ""


def _explain(error: Any) -> str:
    place, table = _follow(error["loc"])
    kind, context = error["type"], error.get("ctx", {})
    if kind == "extra_forbidden":
        return f"{place}: unknown key; {suggestion(error['loc'][-1], list(table['properties']))}"
    if kind == "missing":
        return f"{place}: this key is required"
    if kind in ("union_tag_not_found", "union_tag_invalid") and isinstance(error["input"], dict):
        key = context["discriminator"].strip("'")
        options = list(table["discriminator"]["mapping"])
        if kind == "union_tag_invalid":
            tag = context["tag"]
            return f"{place}.{key}: unknown value {tag!r:.60}; {suggestion(tag, options)}"
        return f"{place}.{key}: this key is required, and is one of {', '.join(options)}"
    cause = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    cause = cause.replace("a valid integer", "an integer").replace("valid ", "")
    if kind in ("model_type", "model_attributes_type", "dict_type", "union_tag_not_found"):
        cause = "should be a table"
    if kind == "list_type" and place == "question":
        cause = "should be a list of tables, each headed [[question]]"
    return f"{place}: {cause}, not {json.dumps(error['input'], default=str):.60}"


def _follow(location: tuple[Any, ...]) -> tuple[str, dict[str, Any]]:
    """A location as the user would write it, and the schema of the last table on the way."""
    root = ModelFile.model_json_schema()
    place, node = "", root

    def resolved(schema: dict[str, Any]) -> dict[str, Any]:
        if "anyOf" in schema:  # an optional value, or a table that may also be a number
            tables = (s for s in schema["anyOf"] if {"$ref", "discriminator"} & set(s))
            schema = next(tables, schema["anyOf"][0])
        return root["$defs"][schema["$ref"].split("/")[-1]] if "$ref" in schema else schema

    for step in location:
        if "discriminator" in node:
            node = resolved({"$ref": node["discriminator"]["mapping"][step]})
        elif isinstance(step, int):
            place, node = f"{place}[{step + 1}]", resolved(node.get("items", {}))
        else:
            place = f"{place}.{step if step.isprintable() else repr(step)}".lstrip(".")
            inner = node.get("properties", {}).get(step) or node.get("additionalProperties")
            node = resolved(inner) if inner else node
    return place, node
