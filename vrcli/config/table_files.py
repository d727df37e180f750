"""A table's `file` is replaced by its points and values as the config is opened.

From then on the data is part of the config: of each run's identity, of what workers are sent, and of the
copy in a study's folder.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from vrcli.config import spreadsheet
from vrcli.config.decoding import decode, read_bytes, tidy
from vrcli.config.document import Document
from vrcli.config.spreadsheet import Row, TwoReadings, is_number
from vrcli.errors import ConfigError, at
from vrcli.problem.tables import require_small_table
from vrcli.symbolic import spelling

_LAYOUTS = (
    "A table is two columns, or a grid with the first argument down the first column, the second along the "
    "first row, and a label or nothing in the corner."
)
# These are the first bytes of .xlsx and .ods files, and of .xls files.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def include_table_files(document: Document) -> None:
    tables = document.data.get("tables")
    folder = document.path.parent if document.path else Path()
    for name, table in tables.items() if isinstance(tables, dict) else ():
        if not isinstance(table, dict) or not isinstance(table.get("file"), str):
            continue
        with at("tables", name, "file"):
            if table.get("points") is not None or table.get("values") is not None:
                raise ConfigError("the table has both a file and numbers of its own", "Keep one.")
            table |= read_table_file(folder / table.pop("file"))
        if _looks_swapped(table["points"], table["values"]):
            document.warnings.append(
                f"the file of the table {name} has its second column in order, and not its first; "
                "the first is read as the points, whatever the headings say"
            )


def _looks_swapped(points: list[Any], values: list[Any]) -> bool:
    def is_in_order(column: list[float]) -> bool:
        return sorted(set(column)) in (column, column[::-1])

    return not isinstance(points[0], list) and is_in_order(values) and not is_in_order(points)


def read_table_file(path: Path) -> dict[str, Any]:
    """Returns the keys `points` and `values`. An error in the file's text is located in the file."""
    _require_file(path)
    try:
        data = read_bytes(path)
        if data.startswith(_WORKBOOKS):
            raise ConfigError("this is a workbook, not a text file", "Save the sheet as CSV.")
        # Only titles can have letters, so a wrong guess at the encoding does no harm.
        text, _ = decode(data)
        return _only_reading(tidy(text, kind="A table is a text file, such as CSV."))
    except ConfigError as error:
        error.location = f"{path}:{error.line}" if error.line else str(path)
        raise


def _require_file(path: Path) -> None:
    try:
        if path.is_file():
            return
        close = spelling.correction(
            path.name,
            [other.name for other in path.parent.iterdir() if other.suffix not in (".yaml", ".yml")],
        )
    except (OSError, ValueError):
        close = ""
    raise ConfigError(f"there is no file {path}", close or "Its path is relative to the config.")


def _only_reading(text: str) -> dict[str, Any]:
    """Returns the table that one delimiter gives. If none does, the error is that of the likeliest."""
    lines, delimiters = spreadsheet.lines_and_delimiters(text)
    found, errors = None, []
    for delimiter in delimiters:
        try:
            rows = spreadsheet.read_rows(lines, delimiter)
            table = _table(rows, delimiter)
        except TwoReadings:
            raise
        except ConfigError as error:
            errors.append(error)
            continue
        if delimiter not in ", ":
            return table
        if found not in (None, table):
            line = rows[0].line
            cause = f"the cells of '{lines[line - 1].strip()[:40]}' could be parted by a comma or by a space"
            raise TwoReadings(cause, "Put semicolons or tabs between the cells.", line=line)
        found = table
    if found is None:
        raise errors[0]
    return found


def _table(rows: list[Row], delimiter: str) -> dict[str, Any]:
    if not rows:
        raise ConfigError("the file has no rows of numbers", _LAYOUTS)
    first, *others = rows
    mark = spreadsheet.decimal_mark(rows, delimiter)

    def numbers(cells: list[str], line: int) -> list[float]:
        return [spreadsheet.number(cell, mark, line) for cell in cells]

    width = len(first.cells)
    is_grid = width > 2
    if width == 1 or (is_grid and (is_number(first.cells[0]) or not others)):
        raise ConfigError(f"the first row of numbers has {_cells(width)}", _LAYOUTS, line=first.line)
    body = others if is_grid else rows
    require_small_table(len(body) * (width - 1))
    for row in body:
        if len(row.cells) != width:
            cause = f"this row has {_cells(len(row.cells))}, and line {first.line} has {width}"
            raise ConfigError(cause, "Give every point its values, and nothing else.", line=row.line)
    grid = [numbers(row.cells, row.line) for row in body]
    points = [row[0] for row in grid]
    _require_distinct(zip(points, (row.line for row in body), strict=True))
    if not is_grid:
        return {"points": points, "values": [row[1] for row in grid]}
    across = numbers(first.cells[1:], first.line)
    _require_distinct((point, first.line) for point in across)
    return {"points": [points, across], "values": [row[1:] for row in grid]}


def _cells(count: int) -> str:
    return "1 cell" if count == 1 else f"{count} cells"


def _require_distinct(points: Iterable[tuple[float, int]]) -> None:
    lines: dict[float, int] = {}
    for point, line in points:
        if point in lines:
            raise ConfigError(
                f"the point {point:.10g} is repeated, from line {lines[point]}", "Keep one.", line=line
            )
        lines[point] = line
