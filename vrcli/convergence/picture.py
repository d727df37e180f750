"""The picture of `vrmc convergence`: the weak and strong errors, and Giles's plots, against the steps."""

import math
from collections.abc import Callable
from typing import NamedTuple

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from vrcli.convergence.levels import Level
from vrcli.convergence.orders import Measured, Order
from vrcli.convergence.results import Convergence, SchemeResult
from vrcli.convergence.tables import order_text
from vrcli.report.pictures.scales import logarithmic
from vrcli.report.pictures.sheet import FAINT, Medium, Sheet

_CAPTION = (
    "Each grid against the one with half its steps: the size of the correction's mean, the mean distance "
    "between the last states, the correction's variance and kurtosis, the consistency check, and the cost of "
    "a path. Bars and orders are 95% intervals."
)
_MOST_TICKS = 4


class _Panel(NamedTuple):
    """`point` gives a level's point, if it has one. The legend has the `order`."""

    title: str
    label: str
    point: Callable[[Level], Measured | None]
    order: Callable[[SchemeResult], Order] | None = None


def _resolved(measured: Measured | None) -> Measured | None:
    return Measured(abs(measured.mean), measured.stderr) if measured and measured.is_resolved else None


def _bare(value: float | None) -> Measured | None:
    return Measured(value, 0.0) if value else None


_VARIANCE = _Panel("Variance", "variance", lambda level: _bare(level.variance), lambda each: each.variance)
_CONSISTENCY = _Panel("Consistency check", "gap / 3 errors", lambda level: _bare(level.consistency))
_PANELS = (
    _Panel("Weak error", "|mean|", lambda level: _resolved(level.correction), lambda each: each.weak),
    _Panel(
        "Strong error", "mean distance", lambda level: _resolved(level.distance), lambda each: each.strong
    ),
    _VARIANCE,
    _Panel("Kurtosis", "kurtosis", lambda level: _bare(level.kurtosis)),
    _CONSISTENCY,
    _Panel("Cost", "operations per path", lambda level: _bare(level.cost)),
)


def draw(convergence: Convergence, title: str, medium: Medium) -> Sheet:
    output = f"output {medium.label(convergence.output, 60)}" if convergence.output != "value" else ""
    remarks = [output, "means that are lost in their noise are left out"]
    sheet = Sheet(medium, 2, 3, 2.2, title=title, caption=_CAPTION, remarks=remarks)
    steps = sorted({level.steps for scheme in convergence.schemes for level in scheme.levels[1:]})
    for number, panel in enumerate(_PANELS):
        axes = sheet.panel(*divmod(number, 3), panel.title, "steps", panel.label)
        sheet.legend(*divmod(number, 3), _plot(axes, panel, convergence, medium))
        logarithmic(axes, "x", steps, ticks=False)
        ticks = steps[:: math.ceil(len(steps) / _MOST_TICKS)]
        axes.set_xticks(ticks, [str(tick) for tick in ticks])
    return sheet


def _plot(axes: Axes, panel: _Panel, convergence: Convergence, medium: Medium) -> list[tuple[Artist, str]]:
    """Draws every scheme's curve, and returns the lines of the legend."""
    heights: list[float] = []
    entries: list[tuple[Artist, str]] = []
    for number, scheme in enumerate(convergence.schemes):
        style, levels = medium.style(number), scheme.levels[1:]
        # A level with no point leaves a gap in the line.
        points = [panel.point(level) or Measured(math.nan, math.nan) for level in levels]
        steps, means = [level.steps for level in levels], [point.mean for point in points]
        axes.errorbar(steps, means, [1.96 * point.stderr for point in points], **style)
        heights += [mean for mean in means if mean > 0]
        if panel is _VARIANCE:
            values = [level.value_variance or math.nan for level in levels]
            axes.plot(steps, values, color=style["color"], linestyle=":", linewidth=1)
            heights += [value for value in values if value > 0]
        if panel.order:
            order = panel.order(scheme)
            text = "no order" if order.order is None else order_text(order).replace("-", "−")
            entries.append((Line2D([], [], **style), f"{medium.label(scheme.name, 22)}: {text}"))
    if panel is _VARIANCE:
        entries.append((Line2D([], [], color=FAINT, linestyle=":", linewidth=1), "of the value itself"))
    if panel is _CONSISTENCY:
        axes.axhline(1, color=FAINT, linestyle="--", linewidth=1)
        axes.set_ylim(0, 1.1 * max([1, *heights]))
    elif heights:
        logarithmic(axes, "y", heights)
    else:
        axes.set_yticks([])
        axes.text(0.5, 0.5, "nothing to show", color=FAINT, ha="center", transform=axes.transAxes)
    return entries
