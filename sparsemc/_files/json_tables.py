"""Tables inside JSON, as web services return them.

A *record* is an object that holds no collection of other objects. Records that lie at the same
path in the document make one sheet, with a column for each field. A field of a nested object is
titled ``quote.bid``. A field of an enclosing object is repeated in each row, and is titled
``outer expiry``. A key that is data, such as a date or the word "calls", is titled ``outer key 1``,
and so on. Lines are numbered as in the CSV file that the sheet would make.
"""

import json
import re
from typing import Any, TypeAlias

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Sheet, as_cell, clean, require_size

OUTER = "outer "  # starts the title of a field that the records inherit
_OPENING = re.compile(r'\s*(?:\{\s*["}]|\[\s*[\[{\]])')
# The last of these keys are the words by which a chain of options is split in two.
_DATA_KEY = re.compile(r".*\d\d.*|[\d.]+|(?P<type>call|put)s?(?:ExpDateMap)?", re.IGNORECASE)
_MAX_KEY_LENGTH = 200  # characters of a title, which bounds the time of matching
_MAX_DEPTH = 20

_Fields: TypeAlias = dict[str, Any]
_Path: TypeAlias = tuple[str, ...]


def is_json(text: str) -> bool:
    return _OPENING.match(text) is not None


def read_json(text: str) -> list[Sheet]:
    """Return the tables of a document, or of one document a line, the largest first."""
    collector = _Collector()
    collector.visit(_parse(text), (), {})
    tables = sorted(collector.tables.items(), key=lambda item: -len(item[1]))
    require_size(cells=sum(len(records) * len(_titles(records)) for _, records in tables))
    sheets = [_to_sheet(path, records) for path, records in tables] + collector.grids
    if not sheets:
        raise InputError("the JSON holds no records; it needs a list of objects, one for each row")
    return sheets


def _parse(text: str) -> Any:
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return json.loads("[" + re.sub(r"(?<=[}\]])(?=[ \t]*\n\s*[{\[])", ",", text) + "]")
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno} is not valid JSON ({error.msg}, at column {error.colno}); "
            "is the download complete?"
        ) from None
    except RecursionError:
        raise _depth_error() from None
    except ValueError:
        raise InputError("the JSON has a number with thousands of digits; remove it") from None


class _Collector:
    """Walks a document, and gathers its records by path."""

    def __init__(self) -> None:
        self.tables: dict[_Path, list[_Fields]] = {}
        self.grids: list[Sheet] = []  # the tables that are written as lists of rows
        self._row_count = 0
        self._cell_count = 0

    def visit(self, value: Any, path: _Path, outer: _Fields) -> None:
        if len(path) > _MAX_DEPTH:
            raise _depth_error()
        if isinstance(value, dict):
            self._visit_object(value, path, outer)
        elif _is_list_of(list, value):
            self._add_grid(value, path)
        elif isinstance(value, list):
            for item in value:
                if isinstance(item, dict):
                    self._visit_object(item, path, outer)

    def _visit_object(self, value: _Fields, path: _Path, outer: _Fields) -> None:
        if _is_list_of(str, value.get("columns")) and _is_list_of(list, value.get("data")):
            self._add_grid([value["columns"], *value["data"]], path)
        elif records := _records_of_columns(value):
            for record in records:
                self._add(record, path, outer | _inherited(value))
        elif _is_record(value):
            self._add(value, path, outer)
        else:
            outer = outer | _inherited(value)
            for key, child in value.items():
                self._visit_field(key[:_MAX_KEY_LENGTH], child, path, outer)

    def _visit_field(self, key: str, child: Any, path: _Path, outer: _Fields) -> None:
        if not isinstance(child, dict | list):
            return
        self._count(0, len(outer))
        if match := _DATA_KEY.fullmatch(key):
            title = f"{OUTER}key {path.count('*') + 1}"
            self.visit(child, (*path, "*"), outer | {title: match["type"] or key})
        elif not (isinstance(child, dict) and _is_record(child) and not _records_of_columns(child)):
            self.visit(child, (*path, key), outer)

    def _add(self, record: _Fields, path: _Path, outer: _Fields) -> None:
        fields = _flatten(record) | outer
        self._count(1, len(fields))
        self.tables.setdefault(path, []).append(fields)

    def _add_grid(self, rows: list[list[Any]], path: _Path) -> None:
        self._count(len(rows), sum(map(len, rows)))
        sheet = Sheet([], [], name=".".join(path) or None)
        for line, row in enumerate(rows, start=1):
            if row:
                sheet.append(list(map(as_cell, row)), line)
        self.grids.append(sheet)

    def _count(self, rows: int, cells: int) -> None:
        self._row_count += rows
        self._cell_count += cells
        require_size(self._row_count, self._cell_count)


def _is_list_of(kind: type, value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(x, kind) for x in value)


def _is_record(value: _Fields, depth: int = 0) -> bool:
    if depth > _MAX_DEPTH:
        raise _depth_error()
    for key, child in value.items():
        if _is_list_of(dict, child) or _is_list_of(list, child):
            # A record may list its own parts, such as deliverables, but then it has a bid.
            if "bid" not in value or "options" in value:
                return False
        elif isinstance(child, dict):
            is_keyed_by_data = re.search(r"\d\d", key) is not None
            if is_keyed_by_data or _records_of_columns(child) or not _is_record(child, depth + 1):
                return False
    return True


def _records_of_columns(value: _Fields) -> list[_Fields]:
    """Transpose ``{"strike": [90, 100], ...}``, or pandas' ``{"strike": {"0": 90, ...}, ...}``."""
    columns = {}
    for key, child in value.items():
        if isinstance(child, dict) and child and all(map(str.isdecimal, child)):
            child = list(child.values())
        if isinstance(child, dict | list):
            if isinstance(child, dict) or any(isinstance(x, dict | list) for x in child):
                return []
            columns[key] = child
    is_table = len(columns) > 1 and len(set(map(len, columns.values()))) == 1
    if not is_table or 2 * len(columns) < len(value):
        return []
    require_size(max(map(len, columns.values())), sum(map(len, columns.values())))
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _flatten(record: _Fields, prefix: str = "") -> _Fields:
    fields = {}
    for key, value in record.items():
        title = f"{prefix}{key}"[:_MAX_KEY_LENGTH]
        if isinstance(value, dict):
            fields.update(_flatten(value, f"{title}."))
        elif not isinstance(value, list):
            fields[title] = as_cell(value)
    return fields


def _inherited(value: _Fields) -> _Fields:
    """Return the fields of an enclosing object that describe all the records inside it."""
    own = {
        key: child
        for key, child in value.items()
        if not isinstance(child, dict)
        or (not _DATA_KEY.fullmatch(key[:_MAX_KEY_LENGTH]) and _is_flat(child))
    }
    return _flatten(own, OUTER)


def _is_flat(value: _Fields) -> bool:
    is_column = all(map(str.isdecimal, value))
    return not is_column and not any(isinstance(child, dict) for child in value.values())


def _titles(records: list[_Fields]) -> list[str]:
    return list({title: None for record in records for title in record})


def _to_sheet(path: _Path, records: list[_Fields]) -> Sheet:
    titles = _titles(records)
    rows = ([record.get(title, "") for title in titles] for record in records)
    sheet = Sheet.from_records(list(map(clean, titles)), rows)
    sheet.name = ".".join(path) or None
    return sheet


def _depth_error() -> InputError:
    return InputError(f"JSON may be nested at most {_MAX_DEPTH} deep; save the records alone")
