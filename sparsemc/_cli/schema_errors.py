"""Pydantic's validation errors, reworded for someone who wrote TOML and not Python.

Pydantic locates an error by a tuple of keys, list indices and tags of unions. Following that tuple
through the file's JSON Schema tells the tags from the keys, and gives the keys that a table allows.
"""

import json
from collections.abc import Mapping
from typing import Any, TypeAlias

from pydantic import BaseModel, ValidationError

from sparsemc._cli.messages import suggestion

_JsonSchema: TypeAlias = dict[str, Any]
_ErrorDetails: TypeAlias = Mapping[str, Any]

# Pydantic's names for kinds of error. A tag is the `type` or `ask` that selects a kind of table.
_UNKNOWN_KEY = "extra_forbidden"
_MISSING_TAG = "union_tag_not_found"
_UNKNOWN_TAG = "union_tag_invalid"
_NOT_A_TABLE = ("model_type", "model_attributes_type", "dict_type", _MISSING_TAG)


def explain(error: ValidationError, validator: type[BaseModel]) -> str:
    """One line on the first mistake that `validator` found, starting with its place."""
    mistakes = error.errors()
    # A misspelt key is reported both as unknown and as missing, and the first is the cause.
    unknown_keys = [mistake for mistake in mistakes if mistake["type"] == _UNKNOWN_KEY]
    mistake = (unknown_keys or mistakes)[0]
    place, table = _follow(mistake["loc"], validator.model_json_schema())

    kind = mistake["type"]
    if kind == _UNKNOWN_KEY:
        return f"{place}: unknown key; {suggestion(str(mistake['loc'][-1]), table['properties'])}"
    if kind == "missing":
        return f"{place}: this key is required"
    if kind in (_MISSING_TAG, _UNKNOWN_TAG) and isinstance(mistake["input"], dict):
        return _explain_tag(place, mistake, table)
    given = json.dumps(mistake["input"], default=str)
    return f"{place}: {_requirement(place, mistake)}, not {given:.60}"


def _explain_tag(place: str, mistake: _ErrorDetails, union: _JsonSchema) -> str:
    key = mistake["ctx"]["discriminator"].strip("'")
    options = union["discriminator"]["mapping"]
    if mistake["type"] == _MISSING_TAG:
        return f"{place}.{key}: this key is required, and is one of {', '.join(options)}"
    tag = mistake["ctx"]["tag"]
    return f"{place}.{key}: unknown value {tag!r:.60}; {suggestion(tag, options)}"


def _requirement(place: str, mistake: _ErrorDetails) -> str:
    """What the value should have been, such as "should be an integer"."""
    if mistake["type"] in _NOT_A_TABLE:
        return "should be a table"
    if mistake["type"] == "list_type" and place == "question":
        return "should be a list of tables, each headed [[question]]"
    message: str = mistake["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return message.replace("a valid integer", "an integer").replace("valid ", "")


def _follow(location: tuple[Any, ...], root: _JsonSchema) -> tuple[str, _JsonSchema]:
    """The place of a location, and the schema of the last known value on the way to it."""
    place = ""
    node = root
    for step in location:
        if "discriminator" in node:  # This step is a tag, which is no part of the place.
            node = _resolve({"$ref": node["discriminator"]["mapping"][step]}, root)
        elif isinstance(step, int):
            place += f"[{step + 1}]"
            node = _resolve(node.get("items", {}), root)
        else:
            key = step if step.isprintable() else repr(step)
            place = f"{place}.{key}".lstrip(".")
            inner = node.get("properties", {}).get(step) or node.get("additionalProperties")
            if inner:
                node = _resolve(inner, root)
    return place, node


def _resolve(node: _JsonSchema, root: _JsonSchema) -> _JsonSchema:
    """Follow a reference. Of alternatives, as for an optional value, prefer one that is a table."""
    if "anyOf" in node:
        tables = [one for one in node["anyOf"] if "$ref" in one or "discriminator" in one]
        node = (tables or node["anyOf"])[0]
    if "$ref" in node:
        node = root["$defs"][node["$ref"].split("/")[-1]]
    return node
