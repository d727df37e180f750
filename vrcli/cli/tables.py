"""A report's tables in the terminal. A number is never cut: a table that is too wide is laid out anew."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

if TYPE_CHECKING:
    from vrcli.report import Report
    from vrcli.report.tables import Table

Column = list[str]
"""Its heading and then its cells, padded to one width."""

_GAP, _INDENT = "  ", "  "
_ASCII = str.maketrans(
    {"ε": "eps", "±": "+/-", "−": "-", "─": "-", "≤": "<=", "≥": ">=", "×": "x", "∝": "~", "²": "^2"}
    | {"α": "alpha", "β": "beta", "γ": "gamma"}
)


def print_report(report: "Report", console: Console) -> None:
    from vrcli.report.wording import printable

    name, description = printable(report.study.name), printable(report.study.description)
    _prose(console, (name, "bold"), (f": {description}" if description else "", ""))
    if report.subject:
        _prose(console, (report.subject, ""))
    for table in report.tables:
        console.print()
        print_table(table, console)
    if report.smoke_outcome:
        console.print()
        _prose(console, (report.smoke_outcome, "bold"))
    if not report.rows:
        _prose(console, ("No run has finished yet.", ""))


def print_table(table: "Table", console: Console) -> None:
    """Everything goes through `Text`, so nothing of the user's is read as markup or emoji."""
    _prose(console, (table.title, "bold"))
    for line in _lines(table, console.width, partial(_encodable, console)):
        line.rstrip()
        console.print(line, soft_wrap=True)
    for note in table.notes:
        _prose(console, (note, "dim"))
    if table.findings:
        console.print()
    for finding in table.findings:
        _prose(console, (finding, ""))


def _prose(console: Console, *parts: tuple[str, str]) -> None:
    """Prints a paragraph of (text, style) parts."""
    text = Text.assemble(*((_encodable(console, words), style) for words, style in parts))
    for line in text.wrap(console, console.width):
        line.rstrip()
        console.print(line, soft_wrap=True)


def _encodable(console: Console, text: str) -> str:
    if console.encoding.startswith("utf"):
        return text
    return text.translate(_ASCII).encode(console.encoding, "replace").decode(console.encoding)


def _lines(table: "Table", width: int, encodable: Callable[[str], str]) -> Iterator[Text]:
    """With a column of labels if it fits. Otherwise they head their lines, and columns go on below."""
    labels = [encodable(label) for label in table.labels]
    keys, values = (
        [_padded([encodable(cell) for cell in (heading, *cells)]) for heading, cells in columns.items()]
        for columns in (table.keys, table.values)
    )
    label_column = _padded([table.heading, *labels], left=True)
    headed = bool(labels) and _width([label_column, *keys, *values]) > width
    keys = keys if headed or not labels else [label_column, *keys]
    indent = _INDENT if headed else ""
    for part, columns in enumerate(_parts(keys, values, width - len(indent))):
        heading, *lines = (indent + _GAP.join(cells) for cells in zip(*columns, strict=True))
        if part:
            yield Text()
        yield Text(heading, "bold")
        yield Text(encodable("─") * cell_len(heading), "dim")
        for number, line in enumerate(lines):
            if headed and (number == 0 or labels[number] != labels[number - 1]):
                yield Text(labels[number], "cyan")
            text = Text(line)
            text.stylize("cyan", 0, 0 if headed or not labels else len(labels[number]))
            yield text


def _parts(keys: list[Column], values: list[Column], width: int) -> Iterator[list[Column]]:
    part: list[Column] = []
    for column in values:
        if part and _width([*keys, *part, column]) > width:
            yield [*keys, *part]
            part = []
        part.append(column)
    yield [*keys, *part]


def _padded(cells: list[str], left: bool = False) -> Column:
    width = max(map(cell_len, cells))
    spaces = (" " * (width - cell_len(cell)) for cell in cells)
    return [cell + space if left else space + cell for cell, space in zip(cells, spaces, strict=True)]


def _width(columns: list[Column]) -> int:
    return cell_len(_GAP.join(column[0] for column in columns))
