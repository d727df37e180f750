"""The estimate and its standard deviation against a swept name."""

import math
from collections.abc import Sequence
from itertools import pairwise

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from vrcli.report.contents import Report
from vrcli.report.pictures.estimates import BARS, REFERENCE, marks, stated_reference
from vrcli.report.pictures.scales import logarithmic, power_of_ten
from vrcli.report.pictures.sheet import SCREEN, Medium, Sheet, first_of
from vrcli.report.pictures.study import heading, style_of
from vrcli.report.summary import Row, describe, finest, grouped, is_number, numbers, spelt
from vrcli.report.wording import shortened

CAPTION = f"The estimate, and the standard deviation of one path. {BARS}"

_MOST_ROWS = 6
_TICK_CHARACTERS_PER_INCH = 11.5
_LOG_RANGE = 20


def draw(report: Report, medium: Medium = SCREEN) -> Sheet | None:
    """The name with the most values runs along the axis, and each point of the others gets a row."""
    rows = finest(report.rows)
    counts = {name: len({spelt(row.sweep.get(name)) for row in rows}) for name in report.swept}
    if max(counts.values(), default=0) < 2:
        return None
    name = max(counts, key=counts.__getitem__)
    facets = grouped(rows, lambda row: describe({k: v for k, v in row.sweep.items() if k != name}))
    entries = _legend(report, rows, medium)
    several = len({row.epsilon for row in report.rows} - {None}) > 1
    remark = first_of(_MOST_ROWS, len(facets), "rows") or "at the finest ε" * several
    shown = list(facets.items())[:_MOST_ROWS]
    height = 3.2 if len(shown) == 1 else 2.2
    sheet = Sheet(medium, len(shown), 2, height, caption=CAPTION, **heading(report, remark))
    characters = round(sheet.panel_width * _TICK_CHARACTERS_PER_INCH)
    for number, (point, own) in enumerate(shown):
        left = sheet.panel(number, 0, point, name, "estimate ± 2 standard errors")
        right = sheet.panel(number, 1, point, name, "standard deviation per path")
        values = [row.sweep.get(name) for row in own]
        places, _ = _place(left, values, characters), _place(right, values, characters)
        points = sorted(zip(places, own, strict=True), key=lambda pair: pair[0])
        _plot_estimates(report, left, points, medium)
        _plot_deviations(report, right, points, medium)
        for column in range(2 if sheet.is_narrow else 1):
            sheet.legend(number, column, entries, columns=None)
    return sheet


def _legend(report: Report, rows: Sequence[Row], medium: Medium) -> list[tuple[Artist, str]]:
    handles: dict[str, Artist] = {
        mark.label: Line2D([], [], **style_of(report, row.estimator, medium) | mark.style)
        for row in rows
        for mark in marks(row)
    }
    reference = [(Line2D([], [], **REFERENCE), "reference")] * any(
        stated_reference(r) is not None for r in rows
    )
    return [*((handle, medium.label(label, 44)) for label, handle in handles.items()), *reference]


def _place(axes: Axes, values: Sequence[object], characters: int) -> list[float]:
    """Set the axis up for these values, and say where each goes. Lists and text are evenly spaced."""
    if not all(map(is_number, values)):
        names = list(dict.fromkeys(map(spelt, values)))
        axes.set_xticks(
            range(len(names)), [shortened(name, max(characters // len(names), 5)) for name in names]
        )
        return [names.index(spelt(value)) for value in values]
    places = numbers(values)
    distinct = sorted(set(places))
    spaced, labels = distinct, _tick_labels(distinct)
    if distinct[0] > 0 and distinct[-1] > 7 * distinct[0] and _is_geometric(distinct):
        logarithmic(axes, "x", distinct)
        spaced = [math.log(value) for value in distinct]
    needed = (spaced[-1] - spaced[0]) * (max(map(len, labels)) + 2) / characters
    if all(b - a >= needed for a, b in pairwise(spaced)):
        axes.set_xticks(distinct, labels)
    return places


def _is_geometric(values: Sequence[float]) -> bool:
    """Whether the middle value is nearer the middle of a logarithmic axis than of a linear one."""
    low, middle, high = values[0], values[(len(values) - 1) // 2], values[-1]
    return abs(math.log(middle / low, high / low) - 0.5) < abs((middle - low) / (high - low) - 0.5)


def _tick_labels(values: Sequence[float]) -> list[str]:
    plain = all(1e-4 <= abs(value) < 1e5 for value in values if value)

    def label(value: float) -> str:
        mantissa, _, exponent = f"{value:e}".partition("e")
        return f"{value:g}" if plain or not value else power_of_ten(float(mantissa), int(exponent))

    return [label(value).replace("-", "−") for value in values]


def _plot_estimates(report: Report, axes: Axes, points: Sequence[tuple[float, Row]], medium: Medium) -> None:
    marked = [(x, row.estimator, mark) for x, row in points for mark in marks(row)]
    series = list(grouped(marked, lambda each: each[2].label).values())
    scale = axes.xaxis.get_transform()
    places = sorted({float(scale.transform([x])[0]) for x, _ in points})
    # Side by side, so that no error bar hides another.
    room = min((b - a for a, b in pairwise(places)), default=0.0)
    apart = min(room / (3 * len(series)), (places[-1] - places[0]) / 70)
    for number, own in enumerate(series):
        _, estimator, first = own[0]
        shifted = scale.transform([x for x, _, _ in own]) + apart * (number - (len(series) - 1) / 2)
        axes.errorbar(
            scale.inverted().transform(shifted),
            [mark.value for _, _, mark in own],
            [mark.margin for _, _, mark in own],
            elinewidth=0.9,
            capsize=2,
            **style_of(report, estimator, medium) | first.style,
        )
    references = {
        tuple((x, value) for x, row in own if (value := stated_reference(row)) is not None)
        for own in grouped(points, lambda point: point[1].estimator).values()
    }
    for curve in sorted(references - {()}):
        axes.plot(*zip(*curve, strict=True), **REFERENCE)


def _plot_deviations(report: Report, axes: Axes, points: Sequence[tuple[float, Row]], medium: Medium) -> None:
    known = [
        (x, row.estimator, math.sqrt(abs(row.variance))) for x, row in points if row.variance is not None
    ]
    for estimator, own in grouped(known, lambda each: each[1]).items():
        axes.plot([x for x, _, _ in own], [y for _, _, y in own], **style_of(report, estimator, medium))
    deviations = [y for _, _, y in known]
    if deviations and max(deviations) > _LOG_RANGE * min(deviations) > 0:
        logarithmic(axes, "y", deviations)
    else:
        axes.set_ylim(0, 1.08 * max(deviations, default=0) or 1)
