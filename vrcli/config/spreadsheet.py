"""This module reads the cells of a text file that a spreadsheet has saved, and the numbers in them."""

import csv
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from vrcli.errors import ConfigError
from vrcli.symbolic.calendar_dates import refuse_calendar_date

_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_NUMBER = re.compile(
    r"(?P<sign>[-+]?)(?P<digits>[0-9.,' ]*[0-9][.,]?)(?P<exponent>[eEdD][-+]?[0-9]{1,4})? ?(?P<percent>%?)"
)
# A column of money may be headed $000, which is no amount.
_MONEY = re.compile(r"([-+]?)[$€£¥] ?(?!'?000$)([-+]?[0-9.,].*)|(.*[0-9]) ?[$€£¥]")
_LIKE_A_NUMBER = re.compile(r"[(\[]?[-+]?[$€£¥]?[.,]?[0-9]")
_STARTS_WITH_NUMBER = re.compile(r'[\s",;|]*[-+$€£¥.]{0,3} ?[0-9]')
# Beside a comma or a word, a space is only padding.
_SPACE_BETWEEN_NUMBERS = re.compile(r"[0-9%.$€£¥] +[-+$€£¥.]*[0-9]")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}(?:([.,' ])[0-9]{3})(?:\1[0-9]{3})*")
# A spreadsheet's error value, such as #N/A or #DIV/0!, does not start a comment.
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/?[AVD]\b|#+\s*[,;\t|])")
# A cell of nothing but # is how a spreadsheet shows a number that is too wide.
_ROW_BEFORE_COMMENT = re.compile(r'[^#]*[0-9%"][\s,;|]*(?=#(?!#+\s*$))')
_PLAIN = str.maketrans("−–’０１２３４５６７８９．", "--'0123456789.")


class Row(NamedTuple):
    line: int
    cells: list[str]


class TwoReadings(ConfigError):
    """The text makes sense in more than one way, so no other delimiter is tried."""


def lines_and_delimiters(text: str) -> tuple[list[str], list[str]]:
    """Returns the lines without comments, and the marks that may part their cells, the likeliest first.

    Those are the marks that half of the lines of numbers hold. A comma and a space come last, as they may
    also stand inside a number.
    """
    lines = [_without_comment(line) for line in text.translate(_PLAIN).split("\n")]
    if declared := _DECLARED_DELIMITER.match(text):
        if declared[1] == '"':
            raise ConfigError("a quote cannot be the delimiter", "Write sep=; or leave the line out.", line=1)
        return ["", *lines[1:]], [declared[1]]
    numeric = [re.sub('"[^"]*"', "0", line) for line in lines if _STARTS_WITH_NUMBER.match(line)]
    counts = {mark: sum(mark in line for line in numeric) for mark in ";\t|,"}
    counts[" "] = sum(bool(_SPACE_BETWEEN_NUMBERS.search(line)) for line in numeric)
    common = [mark for mark, count in counts.items() if 2 * count >= max(len(numeric), 1)]
    return lines, common or [" " if any(" " in line.strip() for line in numeric) else ","]


def read_rows(lines: list[str], delimiter: str) -> list[Row]:
    """Returns the rows, without headings, empty rows and columns, or remarks."""
    rows = [row for row in _records(lines, delimiter) if any(row.cells)]
    rows = list(itertools.dropwhile(lambda row: _is_heading(row, delimiter), rows))
    numeric = [row for row in rows if any(map(is_number, row.cells))]
    used = sorted({k for row in numeric or rows for k, cell in enumerate(row.cells) if cell})
    # Columns of remarks may follow the first two, and the last one that has a number.
    last = max((k for row in rows for k, cell in enumerate(row.cells) if is_number(cell)), default=0)
    kept = {*used[:2], *(k for k in used if k <= last)}
    for row in rows:
        row.cells[:] = [cell for k, cell in enumerate(row.cells) if k in kept]
        while row.cells and not row.cells[-1]:
            row.cells.pop()
    return [row for row in rows if row.cells]


def _records(lines: list[str], delimiter: str) -> Iterator[Row]:
    """A cell in quotes may run over several lines, but not over one that could be a row of numbers."""

    def reader_of(texts: list[str]) -> Any:
        ended = (f"{text.strip() if delimiter == ' ' else text}\n" for text in texts)
        return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)

    reader, line = reader_of(lines), 1
    try:
        for cells in reader:
            for later in range(line + 1, reader.line_num + 1):
                alone = [cell.strip() for cell in next(reader_of([lines[later - 1]])) if cell.strip()]
                if alone and is_number(alone[0]):
                    cause = f"a quote is not closed on this line, and takes in the row on line {later}"
                    raise ConfigError(cause, "Close it, or remove it.", line=line)
            yield Row(line, [_without_currency(cell.strip()) for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        raise ConfigError(f"the line cannot be read: {error}", "Check its quotes.", line=line) from None


def _without_currency(cell: str) -> str:
    amount = "".join(money.groups("")) if (money := _MONEY.fullmatch(cell)) else cell
    return amount if is_number(amount) else cell


def _is_heading(row: Row, delimiter: str) -> bool:
    """Returns whether the row is a title or column names. One whose cells start like numbers is not."""
    cells = [cell for cell in row.cells if cell]
    if len(cells) > 1 and all(map(_LIKE_A_NUMBER.match, cells[:2])):
        return False
    places = [k for k, cell in enumerate(cells) if is_number(cell)]
    # Between spaces, the words of a title such as "Zero rates 2024" are cells.
    return not places or (delimiter == " " and places[-1] + 1 - len(places) > 1)


def _without_comment(line: str) -> str:
    """Returns the line up to a comment, which starts the line or follows its last number."""
    row = _ROW_BEFORE_COMMENT.match(line)
    end = row.end() if row and row[0].count('"') % 2 == 0 else 0
    return line[:end].rstrip() if _COMMENT.match(line, end) else line


def is_number(cell: str) -> bool:
    return len(cell) < 400 and _NUMBER.fullmatch(cell) is not None


def _own_mark(cell: str) -> str | None:
    """Returns the decimal mark of a number that can be read in only one way, as 1,250 cannot."""
    digits = re.sub("[eEdD].*|[-+%]", "", cell).strip()
    marks = re.findall("[.,]", digits)
    return str(marks[-1]) if marks and not _GROUPED.fullmatch(digits) else None


def decimal_mark(rows: Iterable[Row], delimiter: str) -> str | None:
    """Returns the decimal mark of numbers such as 1,250, or None if the other numbers leave it open."""
    cells = [cell for row in rows for cell in row.cells if is_number(cell)]
    if proven := set(map(_own_mark, cells)) - {None}:
        return proven.pop() if len(proven) == 1 else None
    return None if delimiter == ";" or any("," in cell for cell in cells) else "."


def number(cell: str, mark: str | None, line: int) -> float:
    """Returns the cell's value. It may have thousands separators, Fortran's exponent D and a percent sign."""
    if not is_number(cell) or not (match := _NUMBER.fullmatch(cell)):
        raise _not_a_number(cell, line)
    mark = _own_mark(cell) or mark
    if mark is None and re.search("[.,]", cell):
        cause = f"'{cell[:40]}' could have a decimal mark or a thousands separator"
        raise TwoReadings(cause, "Save the numbers without separators, or with a fourth decimal.", line=line)
    whole, _, fraction = match["digits"].partition(mark or ".")
    if _GROUPED.fullmatch(whole):
        whole = re.sub("[^0-9]", "", whole)
    if not (whole + fraction).isdigit():
        raise _not_a_number(cell, line)
    exponent = int((match["exponent"] or "e0")[1:]) - (2 if match["percent"] else 0)
    value = float(f"{match['sign']}0{whole}.{fraction}e{exponent}")
    if not math.isfinite(value):
        raise ConfigError(f"the number {cell[:40]} is too large: the limit is about 1e308", line=line)
    return value


def _not_a_number(cell: str, line: int) -> ConfigError:
    refuse_calendar_date(cell[:40], line)
    cause = f"'{cell[:40]}' is not a number" if cell else "a cell is empty"
    return ConfigError(cause, "Every point needs a plain number, and so does every value.", line=line)
