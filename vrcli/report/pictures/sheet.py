"""A grid of panels in one style. It is laid out by arithmetic, as a layout engine would draw it twice."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from vrcli.report.contents import Report
from vrcli.report.wording import printable, shortened

INK, FAINT = "#222222", "#666666"
SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.hashsalt": "vrmc",
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": FAINT,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.3,
    "lines.markersize": 5,
    "legend.frameon": False,
    "legend.borderaxespad": 0,
    "legend.borderpad": 0,
    **dict.fromkeys(("xtick.color", "ytick.color"), FAINT),
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
}

# Okabe and Ito's colours stay apart for colour-blind readers, and the markers do so in black and white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333")
_MARKERS = "osD^vPX<>*"

_WIDTH, _DPI = 10.0, 150
# On a phone 390 pixels wide, this makes 9-point text 11 pixels high.
_NARROW_WIDTH, _NARROW_DPI, _NARROW_TALLEST = 4.0, 190, 2.4
_MARGIN, _ABOVE, _BELOW, _LEFT, _RIGHT, _LEGEND_LINE = 0.15, 0.3, 0.55, 0.8, 0.2, 0.195
_TITLE_LINE = 0.2
_CHARACTERS_PER_INCH = 13
# A longer description is a paragraph, and the study's name serves as the title.
_LONGEST_TITLE = 400


@contextmanager
def own_style() -> Iterator[None]:
    """Sets the user's Matplotlib settings aside: they could send labels through TeX, or darken the sheet."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(defaults | SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def style_of(report: Report, estimator: str) -> dict[str, Any]:
    """The same in every picture of a study."""
    number = list(dict.fromkeys(row.estimator for row in report.rows)).index(estimator)
    return {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}


class Sheet:
    """Sizes are in inches. Each row of panels has room under it for `legend_lines` lines of legend.

    Titles are wrapped and never cut. There is room above each row for the longest of the panels' `titles`.
    A narrow sheet has the same panels in one column, in reading order.
    """

    def __init__(
        self,
        report: Report,
        rows: int,
        columns: int,
        height: float,
        legend_lines: int = 0,
        left: float = _LEFT,
        remark: str = "",
        titles: Iterable[str] = (),
        is_narrow: bool = False,
    ) -> None:
        self.is_narrow, self.columns = is_narrow, columns
        self.width, self.indent = _width_and_indent(is_narrow)
        if is_narrow and columns > 1:
            rows, columns, height = rows * columns, 1, min(height, _NARROW_TALLEST)
        self.height, self.left, self.column_width = height, left, self.width / columns
        self.panel_width = self.column_width - left - _RIGHT
        title_lines = max((len(self._panel_title(title)) for title in titles), default=1)
        self.above = _ABOVE + (title_lines - 1) * _TITLE_LINE
        self.row_height = (
            self.above + height + _BELOW + legend_lines * _LEGEND_LINE + 0.1 * bool(legend_lines)
        )
        description = printable(report.study.description)
        title = description if 0 < len(description) <= _LONGEST_TITLE else printable(report.study.name)
        lines = _wrapped(title, self.width - self.indent - _RIGHT, size=11, weight="bold")
        remark = "; ".join(
            filter(None, [report.measured_output and f"output {report.measured_output}", remark])
        )
        remarks = _wrapped(remark, self.width - self.indent - _RIGHT) if remark else []
        title_height = _MARGIN + len(lines) * _TITLE_LINE
        self.header = title_height + len(remarks) * _TITLE_LINE
        self.figure = Figure(
            (self.width, self.header + rows * self.row_height), _NARROW_DPI if is_narrow else _DPI
        )
        self.inches, top = self.figure.dpi_scale_trans, self.figure.get_figheight()
        placing: dict[str, Any] = {"transform": self.inches, "va": "top"}
        self.figure.text(self.indent, top - _MARGIN, "\n".join(lines), size=11, weight="bold", **placing)
        self.figure.text(self.indent, top - title_height, "\n".join(remarks), color=FAINT, **placing)

    def _panel_title(self, title: str) -> list[str]:
        return _wrapped(printable(title), self.panel_width, size=SETTINGS["axes.titlesize"])

    def panel(self, row: int, column: int, title: str = "", x: str = "", y: str = "") -> Axes:
        left, bottom = self._corner(row, column)
        width, sheet_height = self.panel_width, self.figure.get_figheight()
        axes = self.figure.add_axes(
            (left / self.width, bottom / sheet_height, width / self.width, self.height / sheet_height)
        )
        # Given places spare Matplotlib from measuring every tick to find them.
        axes.set_title("\n".join(self._panel_title(title)), loc="left", y=1)
        axes.set_xlabel(shortened(x, int(width * _CHARACTERS_PER_INCH * 1.1)))
        axes.xaxis.set_label_coords(0.5, -0.3 / self.height)
        axes.set_ylabel(y)
        axes.yaxis.set_label_coords(-0.58 / width, 0.5)
        return axes

    def legend(self, row: int, column: int, entries: Sequence[tuple[Artist, str]], columns: int = 1) -> None:
        if not entries:
            return
        left, bottom = self._corner(row, column)
        legend = self.figure.legend(
            [handle for handle, _ in entries],
            ["label"] * len(entries),
            loc="upper left",
            bbox_to_anchor=(self.indent if self.is_narrow else left, bottom - _BELOW),
            bbox_transform=self.inches,
            ncols=columns,
        )
        # Set afterwards, because a legend may drop a label that starts with an underscore.
        for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
            text.set_text(label)

    def png(self) -> bytes:
        FigureCanvasAgg(self.figure).print_png(  # type: ignore[no-untyped-call]
            data := io.BytesIO(), metadata={"Software": None}, pil_kwargs={"compress_level": 3}
        )
        return data.getvalue()

    def _corner(self, row: int, column: int) -> tuple[float, float]:
        if self.is_narrow:
            row, column = row * self.columns + column, 0
        above = self.header + row * self.row_height + self.above + self.height
        return column * self.column_width + self.left, self.figure.get_figheight() - above


def _width_and_indent(is_narrow: bool) -> tuple[float, float]:
    """Returns the width of a sheet, and where its title begins."""
    return (_NARROW_WIDTH, _MARGIN) if is_narrow else (_WIDTH, _LEFT)


def _wrapped(text: str, inches: float, **font: Any) -> list[str]:
    """Returns the text in lines no wider than that. Hinting widens drawn text by a few percent."""
    properties, lines = FontProperties(**font), [text]

    def width(line: str) -> float:
        return 1.05 * text_to_path.get_text_width_height_descent(line, properties, ismath=False)[0] / 72

    characters = len(text)
    while characters > 1 and (widest := max(map(width, lines))) > inches:
        characters = max(int(characters * inches / widest), 1)
        lines = textwrap.wrap(text, characters, break_on_hyphens=False)
    return lines


def legend_shape(labels: Sequence[str], is_narrow: bool) -> tuple[int, int]:
    """Lines and columns of a legend that runs across the sheet."""
    width, indent = _width_and_indent(is_narrow)
    widths = sorted((0.6 + len(label) / _CHARACTERS_PER_INCH for label in labels), reverse=True)
    columns = max(sum(total <= width - indent for total in accumulate(widths)), 1)
    lines = math.ceil(len(labels) / columns)
    return lines, math.ceil(len(labels) / lines)


def first_of(shown: int, total: int, what: str) -> str:
    return f"the first {shown} of {total} {what}" if total > shown else ""
