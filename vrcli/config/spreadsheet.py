"""This module reads the cells of a text file that a spreadsheet has saved, and the numbers in them."""

import csv
import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from vrcli.errors import ConfigError

_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?P<digits>[0-9.,' ]*[0-9][.,]?)(?P<exponent>[eE][-+]?[0-9]{1,4})? ?(?P<percent>%?)"
)
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:([.,' ])[0-9]{3})(?:\1[0-9]{3})*")
# A spreadsheet's error value, such as #N/A or #DIV/0!, does not start a comment.
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/?[AVD]\b|#+\s*[,;\t|])")
# A cell of nothing but # is how a spreadsheet shows a number that is too wide.
_ROW_BEFORE_COMMENT = re.compile(r'[^#]*[0-9%"][\s,;|]*(?=#(?!#+\s*$))')
_PLAIN = str.maketrans("−–’０１２３４５６７８９．", "--'0123456789.")


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_rows(text: str) -> tuple[list[Row], str]:
    """Returns the rows, without empty rows and columns, comments or remarks, and the delimiter."""
    lines = [_without_comment(line) for line in text.split("\n")]
    if declared := _DECLARED_DELIMITER.match(text):
        lines[0], delimiter = "", declared[1]
    else:
        delimiter = _delimiter(lines)
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip().translate(_PLAIN) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise ConfigError(f"the line cannot be read: {error}", line=reader.line_num) from None
    rows = [row for row in rows if any(row.cells)]
    used = {k for row in rows if any(map(is_number, row.cells)) for k, cell in enumerate(row.cells) if cell}
    # Columns of remarks may follow the last one that has a number.
    last = max((k for row in rows for k, cell in enumerate(row.cells) if is_number(cell)), default=0)
    for row in rows:
        row.cells[:] = [cell for k, cell in enumerate(row.cells[: last + 1]) if k in used]
        while row.cells and not row.cells[-1]:
            row.cells.pop()
    return [row for row in rows if row.cells], delimiter


def _without_comment(line: str) -> str:
    """Returns the line up to a comment, which starts the line or follows its last number."""
    row = _ROW_BEFORE_COMMENT.match(line)
    end = row.end() if row and row[0].count('"') % 2 == 0 else 0
    return line[:end].rstrip() if _COMMENT.match(line, end) else line


def _delimiter(lines: list[str]) -> str:
    """Returns the first mark that most lines of numbers hold. A comma comes late, as it may be decimal."""
    numeric = [
        re.sub('"[^"]*"', "0", line).strip(" ") for line in lines if re.search(r'[0-9][\s",;|%]*$', line)
    ]
    for mark in ";\t|,":
        if 2 * sum(mark in line for line in numeric) > len(numeric):
            return mark
    return " " if any(" " in line for line in numeric) else ","


def is_number(cell: str) -> bool:
    return len(cell) < 400 and _NUMBER.fullmatch(cell) is not None


def _own_mark(cell: str) -> str | None:
    """Returns the decimal mark of a number that can be read in only one way, as 1,250 cannot."""
    digits = re.sub("[eE].*|[-+%]", "", cell).strip()
    marks = re.findall("[.,]", digits)
    return str(marks[-1]) if marks and not _GROUPED.fullmatch(digits) else None


def decimal_mark(rows: Iterable[Row], delimiter: str) -> str | None:
    """Returns the decimal mark of numbers such as 1,250, or None if the other numbers leave it open."""
    cells = [cell for row in rows for cell in row.cells if is_number(cell)]
    if proven := set(map(_own_mark, cells)) - {None}:
        return proven.pop() if len(proven) == 1 else None
    return None if delimiter == ";" or any("," in cell for cell in cells) else "."


def number(cell: str, mark: str | None, line: int) -> float:
    """Returns the cell's value. It may have thousands separators and a percent sign."""
    if not is_number(cell) or not (match := _NUMBER.fullmatch(cell)):
        cause = f"'{cell[:40]}' is not a number" if cell else "a cell is empty"
        raise ConfigError(cause, "Every point needs a number, and so does every value.", line=line)
    mark = _own_mark(cell) or mark
    if mark is None and re.search("[.,]", cell):
        cause = f"'{cell[:40]}' could have a decimal mark or a thousands separator"
        raise ConfigError(cause, "Save the numbers without separators, or with a fourth decimal.", line=line)
    whole, _, fraction = match["digits"].partition(mark or ".")
    if _GROUPED.fullmatch(whole):
        whole = re.sub("[^0-9]", "", whole)
    if not (whole + fraction).isdigit():
        raise ConfigError(f"'{cell[:40]}' is not a number", line=line)
    exponent = int((match["exponent"] or "e0")[1:]) - (2 if match["percent"] else 0)
    value = float(f"{match['sign']}0{whole}.{fraction}e{exponent}")
    if not math.isfinite(value):
        raise ConfigError(f"the number {cell[:40]} is too large: the limit is about 1e308", line=line)
    return value
