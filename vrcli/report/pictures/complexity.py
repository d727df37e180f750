"""Time and counted cost against the RMSE, with the fitted lines."""

import math
from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from vrcli.report.contents import Report
from vrcli.report.pictures.scales import logarithmic
from vrcli.report.pictures.sheet import Sheet, first_of, style_of
from vrcli.report.slopes import Line
from vrcli.report.summary import Row, grouped
from vrcli.report.wording import shortened

CAPTION = (
    "Time and counted cost of one run against its error. A line is the least-squares fit over ε; "
    "the legend gives its slope and the slope's 95% bootstrap interval."
)

_AXES = {"seconds": "time per run (s)", "cost": "counted cost per run (operations)"}
_MOST_POINTS = 8


def draw(report: Report) -> Sheet | None:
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
    noted = any(slope.notes and (slope.time or slope.cost) for slope in report.slopes)
    sheet = Sheet(
        report,
        math.ceil(len(panels) / columns),
        columns,
        height=3.4 if len(panels) <= 2 else 2.4,
        legend_lines=len({row.estimator for row in rows}),
        remark=first_of(_MOST_POINTS, len(by_point), "sweep points") or "† has a note in slopes.csv" * noted,
    )
    for number, (point, quantity) in enumerate(panels):
        place, own = divmod(number, columns), by_point[point]
        axes = sheet.panel(*place, point, _error_name(own), _AXES[quantity])
        entries = _plot(report, axes, own, quantity)
        if fitted or not number:
            sheet.legend(*place, entries)
    return sheet


def _plot(report: Report, axes: Axes, rows: Sequence[Row], quantity: str) -> list[tuple[Artist, str]]:
    slopes = {(slope.estimator, slope.point): slope for slope in report.slopes}
    entries: list[tuple[Artist, str]] = []
    errors: list[float] = []
    heights: list[float] = []
    for estimator, own in grouped((r for r in rows if getattr(r, quantity)), lambda r: r.estimator).items():
        style, slope = style_of(report, estimator), slopes[estimator, own[0].point]
        line = slope.time if quantity == "seconds" else slope.cost
        x, y = [row.rmse or 0.0 for row in own], [getattr(row, quantity) for row in own]
        axes.plot(x, y, linestyle="", markeredgecolor="white", markeredgewidth=0.5, ms=6, zorder=3, **style)
        if line:
            ends = [min(x), max(x)]
            heights += map(line, ends)
            axes.plot(ends, heights[-2:], color=style["color"])
        handle = Line2D([], [], linestyle="-" if line else "", **style)
        entries.append((handle, shortened(estimator, 28) + _slope_text(line, bool(slope.notes))))
        errors += x
        heights += y
    logarithmic(axes, "x", errors)
    logarithmic(axes, "y", heights)
    return entries


def _slope_text(line: Line | None, noted: bool) -> str:
    if line is None:
        return ""
    interval = "" if line.high is None else f" ± {line.high - line.slope:.2f}"
    return f": slope {line.slope:z.2f}{interval}".replace("-", "−") + " †" * noted


def _error_name(rows: Sequence[Row]) -> str:
    name = "RMSE" if any(row.repetitions > 1 for row in rows) else "absolute error of one run"
    unreferenced = any(row.target and row.target.kind == "finest epsilon" for row in rows)
    return name + ", against the finest ε's mean" * unreferenced
