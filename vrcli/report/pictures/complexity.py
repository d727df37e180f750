"""Time and counted cost against the RMSE, with the fitted lines."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from vrcli.report.contents import Report
from vrcli.report.pictures.scales import logarithmic
from vrcli.report.pictures.sheet import FAINT, SCREEN, Medium, Sheet, first_of
from vrcli.report.pictures.study import heading, style_of
from vrcli.report.slopes import Line, Slope
from vrcli.report.summary import Row, grouped, relative_stderr
from vrcli.report.uncertainty import rmse_interval
from vrcli.report.wording import printable

CAPTION = (
    "Time and counted cost of one run against its error. Where the points support a line, the legend gives "
    "its slope with its 95% interval. A hollow point is on a floor of overhead, pilots or "
    "smallest samples, and is left out of the fit. A dotted line marks the RMSE of the conclusion."
)
_PAPER_CAPTION = (
    "Time and counted cost of one run against its error. Bars are 95% intervals of the error, and two "
    "standard errors of the mean time or cost."
)

_AXES = {"time": "time per run (s)", "cost": "counted cost per run (operations)"}
_MOST_POINTS = 8
# An interval may reach down to 0. Beyond this factor from its point, a bar may run off the panel.
_LONGEST_BAR = 3
_NO_LINE: dict[str, Any] = {"linestyle": ""}
_SOLID: dict[str, Any] = {"markeredgecolor": "white", "markeredgewidth": 0.5, "markersize": 6}
_HOLLOW: dict[str, Any] = {"markerfacecolor": "white", "markeredgewidth": 1, "markersize": 5}


def draw(report: Report, medium: Medium = SCREEN) -> Sheet | None:
    rows = [row for row in report.rows if row.has_error]
    quantities = [name for name in _AXES if any(getattr(row, name) for row in rows)]
    if not quantities:
        return None
    # Without a grid of ε there are no lines to keep apart, and a whole sweep shares its panels.
    fitted = report.has_slopes
    by_point = grouped(rows, lambda row: row.point if fitted else "")
    if len(by_point) > _MOST_POINTS // 2:
        quantities = quantities[:1]
    panels = [(point, name) for point in list(by_point)[:_MOST_POINTS] for name in quantities]
    columns = min(len(panels), 2)
    remarks = [first_of(_MOST_POINTS, len(by_point), "sweep points")]
    remarks += _remarks_on_paper(report) if medium.is_paper else _remarks_on_screen(report, rows)
    lines, height = math.ceil(len(panels) / columns), 3.4 if len(panels) <= 2 else 2.4
    caption = _PAPER_CAPTION if medium.is_paper else CAPTION
    sheet = Sheet(medium, lines, columns, height, caption=caption, **heading(report, *remarks))
    for number, (point, quantity) in enumerate(panels):
        place, own = divmod(number, columns), by_point[point]
        axes = sheet.panel(*place, point, _error_name(own), _AXES[quantity])
        entries = _plot(report, axes, own, quantity, medium)
        if fitted or not number or medium.is_paper:
            sheet.legend(*place, entries)
    return sheet


def _remarks_on_screen(report: Report, rows: Sequence[Row]) -> Iterator[str]:
    if any(row.overhead for row in rows):
        yield "hollow points: on a floor, not fitted"
    if any(comparison.measure == "rmse" for comparison in report.comparisons):
        yield "dotted line: the RMSE of the conclusion"
    if report.has_slopes and any(slope.notes for slope in report.slopes):
        yield "† has a note in slopes.csv"


def _remarks_on_paper(report: Report) -> Iterator[str]:
    if report.has_slopes:
        yield "the legend gives each line's slope with its 95% interval"
        yield report.fitted_range and f"lines are fitted on {report.fitted_range}"
        notes = [(note, slope.estimator) for slope in report.slopes for note in slope.notes]
        for note, own in grouped(notes, lambda pair: pair[0]).items():
            yield f"for {', '.join(dict.fromkeys(printable(name) for _, name in own))}: {note}"


def _plot(
    report: Report, axes: Axes, rows: Sequence[Row], quantity: str, medium: Medium
) -> list[tuple[Artist, str]]:
    slopes = {(slope.estimator, slope.point): slope for slope in report.slopes}
    entries: list[tuple[Artist, str]] = []
    errors: list[float] = []
    heights: list[float] = []

    def is_hollow(row: Row) -> bool:
        is_out_of_range = (row.epsilon or 0.0) > (report.fit_below or math.inf)
        return is_out_of_range or (row.overhead if quantity == "time" else row.floor)

    shown = [row for row in rows if getattr(row, quantity)]
    for estimator, own in grouped(shown, lambda row: row.estimator).items():
        style, slope = style_of(report, estimator, medium), slopes[estimator, own[0].point]
        line = slope.time if quantity == "time" else slope.cost
        for hollow, alike in grouped(own, is_hollow).items():
            x, y = [row.rmse or 0.0 for row in alike], [getattr(row, quantity) for row in alike]
            axes.plot(x, y, zorder=3, **style | _marker(hollow, medium))
            errors += x
            heights += y
        for row in own if medium.is_paper else ():
            across, upright = _add_bars(axes, row, quantity, style["color"])
            errors += across
            heights += upright
        if line:
            ends = [line.smallest_rmse, line.largest_rmse]
            heights += map(line, ends)
            axes.plot(ends, heights[-2:], color=style["color"], linestyle=style["linestyle"])
        handle = Line2D([], [], **(style if line else style | _NO_LINE))
        text = _slope_text(line, slope, medium) if report.has_slopes else ""
        entries.append((handle, medium.label(estimator, 20 if medium.is_narrow else 28) + text))
    points = {row.point for row in rows}
    for comparison in report.comparisons:
        if comparison.measure == "rmse" and points == {comparison.point} and not medium.is_paper:
            axes.axvline(comparison.error, color=FAINT, linestyle=":", linewidth=1)
    if medium.is_paper and any(map(is_hollow, shown)):
        sample = Line2D([], [], color=FAINT, marker="o", **_marker(True, medium))
        entries.append((sample, "hollow: not fitted"))
    logarithmic(axes, "x", errors)
    logarithmic(axes, "y", heights)
    return entries


def _marker(is_hollow: bool, medium: Medium) -> dict[str, Any]:
    if medium.is_paper:
        return _NO_LINE | ({"markerfacecolor": "white"} if is_hollow else {})
    return _NO_LINE | (_HOLLOW if is_hollow else _SOLID)


def _add_bars(axes: Axes, row: Row, quantity: str, colour: str) -> tuple[list[float], list[float]]:
    """Draws the intervals of a cell's error and mean work, and returns the ends of each to keep in view."""
    assert row.rmse
    work, noise = getattr(row, quantity), 2 * (row.run_stderr or 0.0)
    interval = rmse_interval(row) if row.repetitions > 1 else None
    low, high = interval or (max(row.rmse - noise, 0.0), row.rmse + noise)
    margin = 2 * work * relative_stderr(row.times if quantity == "time" else row.costs)
    axes.errorbar(
        row.rmse, work, margin, [[row.rmse - low], [high - row.rmse]], "none", ecolor=colour, lw=0.5
    )

    def in_view(value: float, *ends: float) -> list[float]:
        return [min(max(end, value / _LONGEST_BAR), value * _LONGEST_BAR) for end in ends]

    return in_view(row.rmse, low, high), in_view(work, work - margin, work + margin)


def _slope_text(line: Line | None, slope: Slope, medium: Medium) -> str:
    if line is None:
        return "" if medium.is_paper else ": no slope †"
    text = f": slope {line.slope:z.2f} [{line.low:z.2f}, {line.high:z.2f}]".replace("-", "−")
    return text + " †" * bool(slope.doubts and not medium.is_paper)


def _error_name(rows: Sequence[Row]) -> str:
    name = "RMSE" if any(row.repetitions > 1 for row in rows) else "absolute error of one run"
    unreferenced = any(row.target and row.target.kind == "finest epsilon" for row in rows)
    return name + ", against the finest ε's mean" * unreferenced
