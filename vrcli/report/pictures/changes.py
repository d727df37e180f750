"""How each later study differs from the first: a line for each estimator, and on it a point for each cell."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from vrcli.report.matching import Pair
from vrcli.report.pictures.scales import logarithmic
from vrcli.report.pictures.sheet import INK, Medium, Sheet, first_of
from vrcli.report.side_by_side import SideBySide
from vrcli.report.summary import grouped

CAPTION = (
    "Each point is one cell of a later study against study A, in the study's order from the top down. "
    "A cross marks a difference beyond the noise and the bias that the runs claim, or a clearly higher cost."
)

_MOST_LINES = 24
# A larger difference is drawn at this many standard errors, so that the others stay apart.
_FURTHEST = 10.0
_CLEAR: dict[str, Any] = {"color": "#0072B2", "marker": "o", "markersize": 3.5, "linestyle": ""}
_ALARM: dict[str, Any] = {"color": "#D55E00", "marker": "X", "markersize": 6, "linestyle": ""}


def draw(comparison: SideBySide, medium: Medium) -> Sheet:
    groups = grouped(comparison.pairs, lambda pair: (pair.first.estimator, pair.side.letter))
    order = list(dict.fromkeys(estimator for estimator, _ in groups))
    keys = sorted(groups, key=lambda key: order.index(key[0]))[:_MOST_LINES]
    lines, has_several = [groups[key] for key in keys], len(comparison.sides) > 2
    labels = [medium.label(estimator, 28) + f" ({letter})" * has_several for estimator, letter in keys]
    remarks = [first_of(_MOST_LINES, len(groups), "lines")]
    if any(abs(_standardised(pair) or 0.0) == _FURTHEST for line in lines for pair in line):
        remarks.append(f"a difference of over {_FURTHEST:g} standard errors is drawn at {_FURTHEST:g}")
    first, *others = (f"{side.letter}: {side.folder}" for side in comparison.sides)
    title = f"{', '.join(others)} against {first}"
    sheet = Sheet(medium, 1, 3, title=title, caption=CAPTION, remarks=remarks, lines=labels)

    axes = sheet.panel(0, 0, x="difference / standard error")
    reach = 1.1 * max([3.0, *map(abs, _plot(axes, lines, _standardised, lambda pair: pair.differs))])
    axes.set_xlim(-reach, reach)
    axes.axvline(0, color=INK, linewidth=0.8, zorder=1.8)
    worked = [[pair for pair in line if pair.has_work] for line in lines]
    for column, name, value, is_alarm in (
        (1, "ratio of counted costs", lambda pair: pair.cost_ratio, lambda pair: pair.is_dearer),
        (2, "ratio of times", comparison.time_ratio, lambda pair: False),
    ):
        axes = sheet.panel(0, column, x=name)
        widest = max([2.0, *(max(each, 1 / each) for each in _plot(axes, worked, value, is_alarm))])
        logarithmic(axes, "x", [1 / widest, widest])
        axes.axvline(1, color=INK, linewidth=0.8, zorder=1.8)
    if any(pair.differs or pair.is_dearer for pair in comparison.pairs):
        sheet.legend(0, 0, [(Line2D([], [], **_ALARM), "a clear change")])
    return sheet


def _standardised(pair: Pair) -> float | None:
    if pair.difference is None:
        return None
    value, stderr = pair.difference
    size = min(abs(value) / stderr, _FURTHEST) if stderr else _FURTHEST * pair.differs
    return math.copysign(size, value)


def _plot(
    axes: Axes,
    lines: Sequence[Sequence[Pair]],
    value: Callable[[Pair], float | None],
    is_alarm: Callable[[Pair], bool],
) -> list[float]:
    """Returns the values that were drawn."""
    points = [
        (x, number + offset, is_alarm(pair))
        for number, line in enumerate(lines)
        for pair, offset in zip(line, np.linspace(-0.35, 0.35, len(line) + 2)[1:-1], strict=True)
        if (x := value(pair)) is not None
    ]
    for alarm, own in sorted(grouped(points, lambda point: point[2]).items()):
        axes.plot([x for x, _, _ in own], [y for _, y, _ in own], **(_ALARM if alarm else _CLEAR))
    return [x for x, _, _ in points]
