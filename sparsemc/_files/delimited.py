"""Text with separators: CSV and its relatives."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Row, Sheet, clean, require_size
from sparsemc._files.numbers import is_number

# An earlier separator wins a tie. The comma is last, because it may be a decimal mark.
_PUNCTUATION = ("\t", ";", "|", ",")
SEPARATORS = (*_PUNCTUATION, " ")
_ONE_COLUMN = "\x1f"  # a separator that text does not contain, so that no line is split

# Excel's declaration of the separator: a first line such as sep=;
_DECLARATION = re.compile(r'\s*"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)
_DECLARATION_LENGTH = 200  # characters in which it is sought

# The separator is guessed from the start of the text, within both of these limits.
_SAMPLE_LINES = 200
_SAMPLE_LENGTH = 1_000_000
# Titles and names hold spaces too, so a space needs this many times the evidence. Empirical.
_SPACE_HANDICAP = 3
_SPLITTABLE = re.compile(r'[^"]*[, ][^"]*')  # a line with a comma or a space, and no quoting


def read_delimited(text: str, separator: str | None, decimal: str | None) -> Sheet:
    """Split text into cells. The separator is the one given, declared or guessed, in that order."""
    require_size(rows=text.count("\n"))
    text, declared = _remove_declaration(text)
    separator = separator or declared or _guess_separator(text, decimal)
    if separator == _ONE_COLUMN:
        # A line that holds only "" is a missing value, and must not be skipped as an empty row.
        text = re.sub(r'(?m)^""$', "NaN", text)
    elif separator != " ":  # a run of spaces is one separator, so their count says nothing
        require_size(cells=text.count(separator))
    return _parse(text, separator)


def _remove_declaration(text: str) -> tuple[str, str | None]:
    """Return the text with any ``sep=`` line made empty, and the separator that it declares."""
    match = _DECLARATION.match(text[:_DECLARATION_LENGTH])
    if not match:
        return text, None
    empty_lines = "\n" * match[0].count("\n")
    separator = match[1].replace('"', ",")
    return empty_lines + text[match.end() :], separator


def _parse(text: str, separator: str) -> Sheet:
    sheet = Sheet([], [], separator=separator)
    cell_count = 0
    line = 1
    try:
        for fields, last_line in _split(io.StringIO(text), separator):
            if last_line > line and _has_swallowed_rows(fields, separator):
                raise InputError(
                    f"line {line} opens a quotation mark that runs on to line {last_line}; "
                    "close it or remove it"
                )
            cell_count += len(fields)
            require_size(cells=cell_count)
            row: Row = list(map(clean, fields))
            if any(row):
                sheet.append(row, line)
            line = last_line + 1
    except csv.Error as error:
        raise InputError(
            f"line {line} is not a row of a table ({error}); is a quotation mark left open?"
        ) from None
    return sheet


def _has_swallowed_rows(fields: list[str], separator: str) -> bool:
    """Tell whether a quoted field looks like several rows, as after a stray quotation mark."""
    return any(field.count(separator) > 1 and "\n" in field for field in fields)


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Yield the fields of each row, and the line on which the row ends."""
    if separator == " ":
        # NumPy writes its header as a comment.
        lines = (line.strip().lstrip("# ").replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for fields in reader:
        yield fields, reader.line_num


def _guess_separator(text: str, decimal: str | None) -> str:
    """Return the separator that gives the most lines the same number of fields."""
    lines = filter(str.strip, io.StringIO(text[:_SAMPLE_LENGTH]))
    sample = list(itertools.islice(lines, _SAMPLE_LINES))
    if _is_one_column(sample, decimal):
        return _ONE_COLUMN
    scores = {separator: _count_agreeing_rows(sample, separator) for separator in SEPARATORS}
    best = max(_PUNCTUATION, key=lambda separator: scores[separator])
    numeric_lines = sum(map(_is_numbers_with_spaces, sample))
    space_score = max(numeric_lines, scores[" "] / _SPACE_HANDICAP)
    return " " if space_score > scores[best] else best


def _count_agreeing_rows(sample: list[str], separator: str) -> int:
    """Count the rows that have the commonest number of fields, among those with several."""
    try:
        lengths = Counter(len(fields) for fields, _ in _split(sample, separator))
    except csv.Error:
        return 0
    return max((count for length, count in lengths.items() if length > 1), default=0)


def _is_numbers_with_spaces(line: str) -> bool:
    words = line.split()
    return len(words) > 1 and all(map(is_number, words))


def _is_one_column(sample: list[str], decimal: str | None) -> bool:
    """Tell whether the lines are single numbers. ``1,5`` may be one number or two."""
    cells = [clean(line).strip('"') for line in sample]
    numeric = [i for i, cell in enumerate(cells) if is_number(cell)]
    if not numeric:
        return False
    first = numeric[0]
    if 2 * len(numeric) < len(cells) - first:
        return False
    splittable = [i for i in numeric if _SPLITTABLE.fullmatch(sample[i].strip())]
    if not splittable:
        return True

    example = cells[splittable[0]]
    mark = "," if "," in example else " "
    if first > 0:
        header = cells[first - 1]
        return mark not in header
    if len(numeric) < len(cells):  # some line can be read only as several cells
        return False
    if len(splittable) < len(numeric):  # some line can be read only as one cell
        return True
    if decimal is not None and mark == ",":
        return decimal == ","
    remedy = f'add one, or say separator="{mark}" for several'
    if mark == ",":
        remedy += ' or decimal="," for one'
    raise InputError(
        f"{example!r} may be one number or several, and there is no header to tell; {remedy}"
    )
