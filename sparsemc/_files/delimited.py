"""Text with separators: CSV and its relatives."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from sparsemc._base.errors import InputError
from sparsemc._files.cells import Cell, Sheet, clean, require_size
from sparsemc._files.numbers import is_number

SEPARATORS = ("\t", ";", "|", ",", " ")  # the first wins a tie: a comma may be a decimal mark
_ONE_COLUMN = "\x1f"
_SAMPLE = 200
_DECLARED = re.compile(r'\s*"?sep=(.)"?[,;\t ]*\n', re.IGNORECASE)


def read_delimited(text: str, separator: str | None, decimal: str | None) -> Sheet:
    require_size(text.count("\n"), 0)
    if declared := _DECLARED.match(text[:200]):
        separator = separator or declared[1].replace('"', ",")
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    separator = separator or _separator(text, decimal)
    if separator == _ONE_COLUMN:
        text = re.sub(r'(?m)^""$', "NaN", text)  # a gap, and not an empty row
    elif separator != " ":  # runs of spaces count as one
        require_size(0, text.count(separator))
    sheet, cells, line = Sheet([], [], separator=separator), 0, 1
    try:
        for fields, last in _split(io.StringIO(text), separator):
            if any(
                field.count(separator) > 1 and "\n" in field for field in fields * (last > line)
            ):
                raise InputError(
                    f"line {line} opens a quotation mark that runs on to line {last}; "
                    "close it or remove it"
                )
            require_size(0, cells := cells + len(fields))
            row: list[Cell] = list(map(clean, fields))
            if any(row):
                sheet.rows.append(row)
                sheet.lines.append(line)
            line = last + 1
    except csv.Error as error:
        raise InputError(
            f"line {line} is not a row of a table ({error}); is a quotation mark left open?"
        ) from None
    return sheet


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Each row, and the line on which it ends."""
    if separator == " ":
        # NumPy writes its header as a comment.
        lines = (line.strip().lstrip("# ").replace("\t", " ") for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    for fields in reader:
        yield fields, reader.line_num


def _separator(text: str, decimal: str | None) -> str:
    """The separator that gives the most lines one and the same length."""
    sample = list(itertools.islice(filter(str.strip, io.StringIO(text[:1_000_000])), _SAMPLE))
    if _is_one_column(sample, decimal):
        return _ONE_COLUMN

    def agreement(separator: str) -> int:
        try:
            lengths = Counter(len(fields) for fields, _ in _split(sample, separator))
        except csv.Error:
            return 0
        return max((count for length, count in lengths.items() if length > 1), default=0)

    best = max(SEPARATORS[:-1], key=agreement)
    spaced = sum(len(words) > 1 and all(map(is_number, words)) for words in map(str.split, sample))
    return " " if max(spaced, agreement(" ") / 3) > agreement(best) else best


def _is_one_column(sample: list[str], decimal: str | None) -> bool:
    """Whether the lines are single numbers. ``1,5`` may be one number or two."""
    cells = [clean(line).strip('"') for line in sample]
    numeric = [i for i, cell in enumerate(cells) if is_number(cell)]
    if 2 * len(numeric) < len(cells) - (numeric or [0])[0] or not numeric:
        return False
    split = [i for i in numeric if re.fullmatch(r'[^"]*[, ][^"]*', sample[i].strip())]
    if not split:
        return True
    mark = "," if "," in cells[split[0]] else " "
    if numeric[0]:
        return mark not in cells[numeric[0] - 1]  # the header tells
    if len(numeric) < len(cells):
        return False
    if len(split) < len(numeric):
        return True
    if decimal is None or mark == " ":
        raise InputError(
            f"{cells[split[0]]!r} may be one number or several, and there is no header to tell; "
            f'add one, or say separator="{mark}" for several'
            + ' or decimal="," for one'
            * (mark == ",")
        )
    return decimal == ","
