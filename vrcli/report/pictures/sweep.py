"""The estimate and its standard deviation against a swept name."""

import math
from collections.abc import Sequence
from itertools import pairwise

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from vrcli.report.contents import Report
from vrcli.report.pictures.estimates import REFERENCE, marks, stated_reference
from vrcli.report.pictures.scales import logarithmic, power_of_ten
from vrcli.report.pictures.sheet import Sheet, first_of, legend_shape, style_of
from vrcli.report.summary import Row, describe, finest, grouped, is_number, numbers, spelt
from vrcli.report.wording import shortened

CAPTION = "The estimate with two standard errors either side, and the standard deviation of one path."

_MOST_ROWS, _MOST_TICKS = 6, 10
_LOG_RANGE = 20


def draw(report: Report) -> Sheet | None:
    """The name with the most values runs along the axis, and each point of the others gets a row."""
    rows = finest(report.rows)
    counts = {name: len({spelt(row.sweep.get(name)) for row in rows}) for name in report.swept}
    if max(counts.values(), default=0) < 2:
        return None
    name = max(counts, key=counts.__getitem__)
    facets = grouped(rows, lambda row: describe({k: v for k, v in row.sweep.items() if k != name}))
    entries = _legend(report, rows)
    lines, columns = legend_shape([label for _, label in entries])
    remark = first_of(_MOST_ROWS, len(facets), "rows") or "at the finest ε" * (
        len(rows) < len(report.rows) and any(row.epsilon for row in rows)
    )
    shown = list(facets.items())[:_MOST_ROWS]
    sheet = Sheet(report, len(shown), 2, 3.2 if len(shown) == 1 else 2.2, lines, remark=remark)
    for number, (point, own) in enumerate(shown):
        left = sheet.panel(number, 0, point, name, "estimate ± 2 standard errors")
        right = sheet.panel(number, 1, point, name, "standard deviation per path")
        places = [_place(axes, [row.sweep.get(name) for row in own]) for axes in (left, right)][-1]
        points = sorted(zip(places, own, strict=True), key=lambda pair: pair[0])
        _plot_estimates(report, left, points)
        _plot_deviations(report, right, points)
        sheet.legend(number, 0, entries, columns)
    return sheet


def _legend(report: Report, rows: Sequence[Row]) -> list[tuple[Artist, str]]:
    handles: dict[str, Artist] = {
        mark.label: Line2D([], [], **style_of(report, row.estimator), **mark.style)
        for row in rows
        for mark in marks(row)
    }
    reference = [(Line2D([], [], **REFERENCE), "reference")] * any(
        stated_reference(r) is not None for r in rows
    )
    return [*((handle, shortened(label, 44)) for label, handle in handles.items()), *reference]


def _place(axes: Axes, values: Sequence[object]) -> list[float]:
    """Set the axis up for these values, and say where each goes. Lists and text are evenly spaced."""
    if not all(map(is_number, values)):
        names = list(dict.fromkeys(map(spelt, values)))
        axes.set_xticks(range(len(names)), [shortened(name, max(50 // len(names), 5)) for name in names])
        return [names.index(spelt(value)) for value in values]
    places = numbers(values)
    distinct = sorted(set(places))
    few = len(distinct) <= _MOST_TICKS and sum(len(_tick(value)) + 2 for value in distinct) < 56
    if distinct[0] > 0 and distinct[-1] > 7 * distinct[0] and _is_geometric(distinct):
        logarithmic(axes, "x", distinct, ticks=not few)
    elif few:
        few = all(b - a > (distinct[-1] - distinct[0]) / 12 for a, b in pairwise(distinct))
    if few:
        axes.set_xticks(distinct, [_tick(value) for value in distinct])
    return places


def _is_geometric(values: Sequence[float]) -> bool:
    """Whether the middle value is nearer the middle of a logarithmic axis than of a linear one."""
    low, middle, high = values[0], values[(len(values) - 1) // 2], values[-1]
    return abs(math.log(middle / low, high / low) - 0.5) < abs((middle - low) / (high - low) - 0.5)


def _tick(value: float) -> str:
    mantissa, _, exponent = f"{value:.3e}".partition("e")
    text = f"{value:.4g}" if -4 <= int(exponent) < 4 else power_of_ten(float(mantissa), int(exponent))
    return text.replace("-", "−")


def _plot_estimates(report: Report, axes: Axes, points: Sequence[tuple[float, Row]]) -> None:
    marked = [(x, row.estimator, mark) for x, row in points for mark in marks(row)]
    for own in grouped(marked, lambda each: each[2].label).values():
        _, estimator, first = own[0]
        axes.errorbar(
            [x for x, _, _ in own],
            [mark.value for _, _, mark in own],
            [mark.margin for _, _, mark in own],
            elinewidth=0.9,
            capsize=2.5,
            **style_of(report, estimator),
            **first.style,
        )
    references = {
        tuple((x, value) for x, row in own if (value := stated_reference(row)) is not None)
        for own in grouped(points, lambda point: point[1].estimator).values()
    }
    for curve in sorted(references - {()}):
        axes.plot(*zip(*curve, strict=True), **REFERENCE)


def _plot_deviations(report: Report, axes: Axes, points: Sequence[tuple[float, Row]]) -> None:
    known = [
        (x, row.estimator, math.sqrt(abs(row.variance))) for x, row in points if row.variance is not None
    ]
    for estimator, own in grouped(known, lambda each: each[1]).items():
        axes.plot([x for x, _, _ in own], [y for _, _, y in own], **style_of(report, estimator))
    deviations = [y for _, _, y in known]
    if deviations and max(deviations) > _LOG_RANGE * min(deviations) > 0:
        logarithmic(axes, "y", deviations)
    else:
        axes.set_ylim(0, 1.08 * max(deviations, default=0) or 1)
