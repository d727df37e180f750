"""A grid of panels in one style. It is laid out by arithmetic, as a layout engine would draw it twice."""

import io
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path

from vrcli.report.wording import printable, shortened

Entries = Sequence[tuple[Artist, str]]
"""The lines of a legend: each a sample of a curve, and its label."""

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
_PAPER_SETTINGS: dict[Any, Any] = {
    # Publishers refuse Type 3 fonts, which are Matplotlib's default. An SVG's text stays text, to be edited.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "font.size": 7.5,
    "axes.titlesize": 7.5,
    "axes.titlepad": 4,
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "lines.linewidth": 1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.7,
    "legend.handlelength": 2.8,
    "legend.handletextpad": 0.5,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.35,
    **dict.fromkeys(("xtick.major.width", "ytick.major.width"), 0.6),
    **dict.fromkeys(("xtick.major.size", "ytick.major.size"), 2.5),
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), "black"),
}
# Without a date, the same study gives the same bytes.
_METADATA: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}

# Okabe and Ito's colours stay apart for colour-blind readers. Markers and dashes do so in black and white.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#333333")
_MARKERS = "osD^vPX<>*"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)))

# These lengths are in inches beside 9-point text, and shrink with the text.
_MARGIN, _ABOVE, _BELOW, _LEFT, _RIGHT, _TITLE_LINE = 0.15, 0.3, 0.55, 0.8, 0.2, 0.2
_CHARACTERS_PER_INCH = 13
# A journal's page, in inches. Its panels shrink to fit the height, down to what still holds three ticks.
_PAGE_WIDTH, _PAGE_HEIGHT, _SHORTEST_PANEL = 6.9, 8.3, 0.9
_MOST_PANELS_IN_A_COLUMN = 2
_LONGEST_PAPER_LABEL = 120


@dataclass(frozen=True)
class Medium:
    """This is where a sheet is to be read. Sizes are in inches, but `longest_tick` is in characters.

    A narrow medium has the panels in one column. On paper there is no title, since the caption is the
    author's, and a sheet of many panels or long labels takes the width of the page.
    """

    width: float
    dpi: int
    tallest_panel: float
    longest_tick: int
    is_narrow: bool = False
    is_paper: bool = False

    def label(self, text: str, length: int) -> str:
        """Returns a user's text for a legend or an axis. A screen cuts it, where paper wraps it."""
        return shortened(text, _LONGEST_PAPER_LABEL if self.is_paper else length)

    def style(self, number: int) -> dict[str, Any]:
        """Returns the colour, the marker and on paper the dashes of the series with this number."""
        return {
            "color": _COLOURS[number % len(_COLOURS)],
            "marker": _MARKERS[number % len(_MARKERS)],
            "linestyle": _DASHES[number % len(_DASHES)] if self.is_paper else "-",
        }


SCREEN = Medium(10.0, 150, math.inf, 60)
# On a phone 390 pixels wide, this makes 9-point text 11 pixels high.
PHONE = Medium(4.0, 190, 2.4, 18, is_narrow=True)
# One column of a journal that has two.
PAPER = Medium(3.3, 300, 2.0, 21, is_narrow=True, is_paper=True)


@contextmanager
def own_style(medium: Medium = SCREEN) -> Iterator[None]:
    """Sets the user's Matplotlib settings aside: they could send labels through TeX, or darken the sheet."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    settings = defaults | SETTINGS | (_PAPER_SETTINGS if medium.is_paper else {})
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        # An author has to know of an empty box in place of a letter.
        warnings.filterwarnings("once" if medium.is_paper else "ignore", "Glyph .* missing")
        yield


class Sheet:
    """This is a figure of rows × columns panels, each `height` inches high. Use it under `own_style`.

    The `title` and the `remarks` head it on a screen, wrapped and never cut. On paper the remarks join the
    `caption`. With `lines`, every panel has a horizontal line for each of these labels, from the top down.
    Panels and legends get their places when `figure` is first read.
    """

    def __init__(
        self,
        medium: Medium,
        rows: int,
        columns: int,
        height: float = 0.0,
        *,
        title: str = "",
        caption: str = "",
        remarks: Sequence[str] = (),
        lines: Sequence[str] = (),
    ) -> None:
        self.medium, self.title, self.remarks = medium, title, [remark for remark in remarks if remark]
        sentences = [f"{remark[0].upper()}{remark[1:]}." for remark in self.remarks if medium.is_paper]
        self.caption = " ".join([caption, *sentences])
        longest_word = max((len(word) for line in lines for word in line.split()), default=0)
        is_whole_page = medium.is_paper and (
            rows * columns > _MOST_PANELS_IN_A_COLUMN or longest_word > medium.longest_tick
        )
        self.is_narrow = medium.is_narrow and not is_whole_page
        self.width = _PAGE_WIDTH if is_whole_page else medium.width
        self._scale = matplotlib.rcParams["font.size"] / SETTINGS["font.size"] if medium.is_paper else 1.0
        self._given_columns, self._columns = columns, 1 if self.is_narrow else columns
        self._rows = rows * columns // self._columns
        self._lines = [textwrap.fill(line, medium.longest_tick * (1 + is_whole_page)) for line in lines]
        self._left, self._gutter = _LEFT * self._scale, 0.0
        self._height = min(height, medium.tallest_panel) if columns > 1 or medium.is_paper else height
        if lines:
            parts = [line.split("\n") for line in self._lines]
            longest = max(len(part) for line in parts for part in line)
            self._gutter = max(0.4 + longest / _CHARACTERS_PER_INCH - _LEFT, 0.0) * self._scale
            self._height = (0.3 + 0.16 * (1 + max(map(len, parts))) * len(lines)) * self._scale
        self._figure = Figure(dpi=medium.dpi)
        self._panels: dict[tuple[int, int], Axes] = {}
        self._legends: dict[tuple[int, int], tuple[Entries, int | None]] = {}

    @property
    def panel_width(self) -> float:
        return self._column_width - self._left - _RIGHT * self._scale

    def panel(self, row: int, column: int, title: str = "", x: str = "", y: str = "") -> Axes:
        place = self._place(row, column)
        axes = self._panels[place] = self._figure.add_axes((0, 0, 1, 1))
        # Given places spare Matplotlib from measuring every tick to find them.
        size = matplotlib.rcParams["axes.titlesize"]
        axes.set_title("\n".join(_wrapped(printable(title), self.panel_width, size=size)), loc="left", y=1)
        room = self.panel_width + self._left * self.medium.is_paper
        axes.set_xlabel(shortened(x, int(room / self._scale * _CHARACTERS_PER_INCH * 1.1)))
        axes.set_ylabel(y)
        if self._lines:
            axes.set_yticks(range(len(self._lines)), self._lines)
            axes.tick_params(labelleft=not place[1])
            axes.set_ylim(len(self._lines) - 0.4, -0.6)
            axes.grid(False, axis="y")
        return axes

    def legend(self, row: int, column: int, entries: Entries, columns: int | None = 1) -> None:
        """Puts a legend under a panel. With None, and on paper, it has as many columns as fit."""
        if entries:
            self._legends[self._place(row, column)] = entries, None if self.medium.is_paper else columns

    def file(self, kind: str) -> bytes:
        """Returns a "png", "pdf" or "svg" file."""
        data = io.BytesIO()
        if kind == "png":
            FigureCanvasAgg(self.figure).print_png(  # type: ignore[no-untyped-call]
                data, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
            )
        else:
            cropping: dict[str, Any] = {"bbox_inches": "tight", "pad_inches": 0.02}
            self.figure.savefig(data, format=kind, metadata=_METADATA[kind], **cropping)
        return data.getvalue()

    @cached_property
    def figure(self) -> Figure:
        """This is the finished figure."""
        if self.medium.is_paper:
            self._fit_paper()
        headings, top = self._headings()
        titles = [axes.get_title("left") for axes in self._panels.values()]
        above = (_ABOVE + max(title.count("\n") for title in titles) * _TITLE_LINE) * self._scale
        if self.medium.is_paper and not any(titles):
            above /= 2
        below, legends = self._add_legends()
        height = self._height
        if self.medium.is_paper and not self._lines:
            height = min(height, max((_PAGE_HEIGHT - sum(below)) / self._rows - above, _SHORTEST_PANEL))
        total = top + self._rows * (above + height) + sum(below)
        self._figure.set_size_inches(self.width, total)
        inches = self._figure.dpi_scale_trans
        for depth, text, font in headings:
            self._figure.text(self._indent, total - depth, text, transform=inches, va="top", **font)
        for (row, column), axes in self._panels.items():
            bottom = total - top - (row + 1) * (above + height) - sum(below[:row])
            left, width = self._panel_left(column), self.panel_width
            axes.set_position((left / self.width, bottom / total, width / self.width, height / total))
            axes.xaxis.set_label_coords(0.5, -0.3 * self._scale / height)
            axes.yaxis.set_label_coords(-(self._left - 0.22 * self._scale) / width, 0.5)
            if self.medium.is_paper:
                axes.set_ylabel("\n".join(_wrapped(axes.get_ylabel(), height + above)))
            if legend := legends.get((row, column)):
                corner = self._legend_left(column) / self.width, (bottom - _BELOW * self._scale) / total
                legend.set_bbox_to_anchor(corner, self._figure.transFigure)
        return self._figure

    def _fit_paper(self) -> None:
        """Leaves the ticks the room that they need, and drops a legend that the one below it repeats."""
        if not self._lines:
            ticks = [tick.get_text() for axes in self._panels.values() for tick in axes.get_yticklabels()]
            self._left = max(map(_width, ticks), default=0.0) + 0.4 * self._scale
        looks = {
            place: [(label, isinstance(sample, Line2D) and sample.get_marker()) for sample, label in entries]
            for place, (entries, _) in self._legends.items()
        }
        for (row, column), own in looks.items():
            if looks.get((row + 1, column)) == own:
                del self._legends[row, column]

    def _headings(self) -> tuple[list[tuple[float, str, dict[str, Any]]], float]:
        """Returns the depth, the text and the font of each heading, and the depth at which they end."""
        if self.medium.is_paper:
            return [], 0.0
        room = self.width - self._indent - _RIGHT
        bold: dict[str, Any] = {"size": 11, "weight": "bold"}
        title = _wrapped(printable(self.title), room, **bold)
        remarks = _wrapped("; ".join(self.remarks), room) if self.remarks else []
        depth = _MARGIN + len(title) * _TITLE_LINE
        headings = [(_MARGIN, "\n".join(title), bold), (depth, "\n".join(remarks), {"color": FAINT})]
        return headings, depth + len(remarks) * _TITLE_LINE

    def _add_legends(self) -> tuple[list[float], dict[tuple[int, int], Any]]:
        """Returns the room that each row needs under its panels, and the legend of each place."""
        settings, below, legends = matplotlib.rcParams, [_BELOW * self._scale] * self._rows, {}
        em = settings["font.size"] / 72
        handle = (settings["legend.handlelength"] + settings["legend.handletextpad"]) * em
        for (row, column), (entries, columns) in self._legends.items():
            ends = [self._legend_left(c) - em for r, c in self._legends if r == row and c > column]
            room = min(ends, default=self.width) - self._legend_left(column)
            labels = [label for _, label in entries]
            if self.medium.is_paper:
                labels = ["\n".join(_wrapped(label, room - handle)) for label in labels]
            widths = [handle + max(map(_width, label.split("\n"))) for label in labels]
            columns = columns or _most_columns(widths, settings["legend.columnspacing"] * em, room)
            legend = legends[row, column] = self._figure.legend(
                [sample for sample, _ in entries], ["label"] * len(entries), loc="upper left", ncols=columns
            )
            # Set afterwards, because a legend may drop a label that starts with an underscore.
            for text, label in zip(legend.get_texts(), labels, strict=True):
                text.set_text(label)
            lines = math.ceil(len(labels) / columns) + sum(label.count("\n") for label in labels)
            depth = lines * (1.06 + settings["legend.labelspacing"]) * em
            below[row] = max(below[row], (_BELOW + 0.1) * self._scale + depth)
        return below, legends

    def _place(self, row: int, column: int) -> tuple[int, int]:
        return divmod(row * self._given_columns + column, self._columns)

    @property
    def _column_width(self) -> float:
        return (self.width - self._gutter) / self._columns

    @property
    def _indent(self) -> float:
        return _MARGIN if self.is_narrow else _LEFT

    def _panel_left(self, column: int) -> float:
        return self._gutter + column * self._column_width + self._left

    def _legend_left(self, column: int) -> float:
        if self.medium.is_paper:
            return column * self._column_width + 0.05
        return _MARGIN if self.is_narrow else self._panel_left(column)


def _width(line: str, **font: Any) -> float:
    """Returns the width of a line of text in inches."""
    size = text_to_path.get_text_width_height_descent(line, FontProperties(**font), ismath=False)
    return float(size[0]) / 72


def _wrapped(text: str, inches: float, **font: Any) -> list[str]:
    """Returns the text in lines no wider than that. Hinting widens drawn text by a few percent."""
    lines, characters = [text], len(text)
    while characters > 1 and (widest := 1.05 * max(_width(line, **font) for line in lines)) > inches:
        characters = max(int(characters * inches / widest), 1)
        lines = textwrap.wrap(text, characters, break_on_hyphens=False)
    return lines


def _most_columns(widths: Sequence[float], gap: float, room: float) -> int:
    """Returns the columns of the lowest legend that fits. Matplotlib fills them as `array_split` does."""
    for lines in range(1, len(widths)):
        columns = math.ceil(len(widths) / lines)
        if sum(max(part) + gap for part in np.array_split(np.array(widths), columns)) - gap <= room:
            return columns
    return 1


def first_of(shown: int, total: int, what: str) -> str:
    return f"the first {shown} of {total} {what}" if total > shown else ""
