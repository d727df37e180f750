"""Time and counted cost against the RMSE, with the fitted lines."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from vrcli.report.contents import Report
from vrcli.report.pictures.scales import logarithmic
from vrcli.report.pictures.sheet import FAINT, SCREEN, Medium, Sheet, first_of
from vrcli.report.pictures.study import heading, style_of
from vrcli.report.slopes import Line, Slope
from vrcli.report.summary import Row, grouped

CAPTION = (
    "Time and counted cost of one run against its error. Where the points support a line, the legend gives "
    "its slope and half the width of its 95% interval. A hollow point is on a floor of overhead, pilots or "
    "smallest samples, and is left out of the fit. A dotted line marks the RMSE of the conclusion."
)

_AXES = {"time": "time per run (s)", "cost": "counted cost per run (operations)"}
_MOST_POINTS = 8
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
    if any(row.overhead for row in rows):
        remarks.append("hollow points: on a floor, not fitted")
    if any(comparison.measure == "rmse" for comparison in report.comparisons):
        remarks.append("dotted line: the RMSE of the conclusion")
    if fitted and any(slope.notes for slope in report.slopes):
        remarks.append("† has a note in slopes.csv")
    lines, height = math.ceil(len(panels) / columns), 3.4 if len(panels) <= 2 else 2.4
    sheet = Sheet(medium, lines, columns, height, caption=CAPTION, **heading(report, *remarks))
    for number, (point, quantity) in enumerate(panels):
        place, own = divmod(number, columns), by_point[point]
        axes = sheet.panel(*place, point, _error_name(own), _AXES[quantity])
        entries = _plot(report, axes, own, quantity, medium)
        if fitted or not number:
            sheet.legend(*place, entries)
    return sheet


def _plot(
    report: Report, axes: Axes, rows: Sequence[Row], quantity: str, medium: Medium
) -> list[tuple[Artist, str]]:
    slopes = {(slope.estimator, slope.point): slope for slope in report.slopes}
    entries: list[tuple[Artist, str]] = []
    errors: list[float] = []
    heights: list[float] = []
    for estimator, own in grouped((r for r in rows if getattr(r, quantity)), lambda r: r.estimator).items():
        style, slope = style_of(report, estimator, medium), slopes[estimator, own[0].point]
        line = slope.time if quantity == "time" else slope.cost
        x, y = [row.rmse or 0.0 for row in own], [getattr(row, quantity) for row in own]
        for is_hollow, alike in grouped(
            own, lambda row: row.overhead if quantity == "time" else row.floor
        ).items():
            places = [row.rmse or 0.0 for row in alike], [getattr(row, quantity) for row in alike]
            axes.plot(*places, zorder=3, **style | {"linestyle": ""}, **(_HOLLOW if is_hollow else _SOLID))
        if line:
            ends = [line.smallest_rmse, line.largest_rmse]
            heights += map(line, ends)
            axes.plot(ends, heights[-2:], **style | {"marker": ""})
        handle = Line2D([], [], **style | ({} if line else {"linestyle": ""}))
        text = _slope_text(line, slope) if report.has_slopes else ""
        entries.append((handle, medium.label(estimator, 20 if medium.is_narrow else 28) + text))
        errors += x
        heights += y
    points = {row.point for row in rows}
    for comparison in report.comparisons:
        if comparison.measure == "rmse" and points == {comparison.point}:
            axes.axvline(comparison.error, color=FAINT, linestyle=":", linewidth=1)
    logarithmic(axes, "x", errors)
    logarithmic(axes, "y", heights)
    return entries


def _slope_text(line: Line | None, slope: Slope) -> str:
    if line is None:
        return ": no slope †"
    return f": slope {line.slope:z.2f} ± {line.margin:.2f}".replace("-", "−") + " †" * bool(slope.doubts)


def _error_name(rows: Sequence[Row]) -> str:
    name = "RMSE" if any(row.repetitions > 1 for row in rows) else "absolute error of one run"
    unreferenced = any(row.target and row.target.kind == "finest epsilon" for row in rows)
    return name + ", against the finest ε's mean" * unreferenced
