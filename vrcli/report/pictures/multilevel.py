"""Giles's plots: how the corrections' variance and mean fall with the level, and where the paths went."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from vrcli.report.contents import Report
from vrcli.report.levels import Ladder
from vrcli.report.pictures.scales import logarithmic, raised
from vrcli.report.pictures.sheet import FAINT, SCREEN, Medium, Sheet, first_of
from vrcli.report.pictures.study import heading, style_of
from vrcli.report.wording import accuracies

CAPTION = (
    "The variance and the mean of each level's correction over the runs at the finest ε, "
    "and the paths that each level was given at each ε."
)

_MOST_ROWS, _MOST_ACCURACIES = 4, 6
_SIZES = ("steps", "inner_paths")
_VALUE: dict[str, Any] = {"color": FAINT, "marker": ".", "linestyle": "--", "linewidth": 1}


def draw(report: Report, medium: Medium = SCREEN) -> Sheet | None:
    groups = [group[-_MOST_ACCURACIES:] for group in report.ladders if len(group[-1].levels) > 1]
    if not groups:
        return None
    shown = groups[:_MOST_ROWS]
    remark = first_of(_MOST_ROWS, len(groups), "rows")
    bars = "bars are two standard errors either side" * medium.is_paper
    sheet = Sheet(medium, len(shown), 3, 1.9, caption=CAPTION, **heading(report, remark, bars))
    written = accuracies(row.epsilon for row in report.rows)
    for number, group in enumerate(shown):
        last, style = group[-1], style_of(report, group[-1].row.estimator, medium)
        levels = [level for ladder in group for level in ladder.levels]
        across = next((size for size in _SIZES if all(level.get(size, 0) > 0 for level in levels)), "level")
        for column, (statistic, name, rate) in enumerate(
            (("variance", "variance", "β"), ("mean", "|mean|", "α"))
        ):
            axes = sheet.panel(number, column, "" if column else last.title, across, name)
            curves = [(_curve(last.levels[1:], across, statistic), style)]
            entries: list[tuple[Artist, str]] = [(Line2D([], [], **style), "correction" + _rate(last, rate))]
            if value := _curve(last.levels, across, f"fine_{statistic}"):
                curves.append((value, _VALUE))
                entries.append((Line2D([], [], **_VALUE), "value"))
            _plot(axes, curves, across)
            if medium.is_paper:
                _add_bars(axes, last.levels[1:], across, statistic, style["color"])
            sheet.legend(number, column, entries)
        shades: list[dict[str, Any]] = [
            (medium.style(len(group) - 1 - k) if medium.is_paper else {"marker": "."})
            | {"color": colormaps["viridis"](0.8 * (1 - (k + 1) / len(group)))}
            for k in range(len(group))
        ]
        curves = [
            (_curve(each.levels, across, "paths"), shade) for each, shade in zip(group, shades, strict=True)
        ]
        _plot(sheet.panel(number, 2, "", across, "paths"), curves, across)
        entries = [
            (Line2D([], [], **shade), raised(f"ε = {written(each.row.epsilon)}"))
            for each, shade in zip(group, shades, strict=True)
            if each.row.epsilon
        ]
        sheet.legend(number, 2, entries, columns=2)
    return sheet


def _rate(ladder: Ladder, letter: str) -> str:
    return f", {letter} = {ladder.rates[letter]}".replace("-", "−") if letter in ladder.rates else ""


def _curve(levels: Sequence[dict[str, float]], across: str, statistic: str) -> dict[float, float]:
    return {level[across]: abs(level[statistic]) for level in levels if level.get(statistic)}


def _add_bars(
    axes: Axes, levels: Sequence[dict[str, float]], across: str, statistic: str, colour: str
) -> None:
    """The bar of a mean that may be 0 runs off the panel."""
    curve, stderrs = _curve(levels, across, statistic), _curve(levels, across, f"{statistic}_stderr")
    margins = [2 * stderrs.get(place, 0.0) for place in curve]
    axes.errorbar(list(curve), list(curve.values()), margins, fmt="none", ecolor=colour, lw=0.6, capsize=1.5)


def _plot(axes: Axes, curves: Sequence[tuple[dict[float, float], dict[str, Any]]], across: str) -> None:
    for curve, style in curves:
        axes.plot(list(curve), list(curve.values()), **style)
    places = sorted({x for curve, _ in curves for x in curve})
    if across in _SIZES:
        logarithmic(axes, "x", places, ticks=False)
    ticks = places[:: max(math.ceil(len(places) / 6), 1)]
    axes.set_xticks(ticks, [f"{tick:.0f}" for tick in ticks])
    logarithmic(axes, "y", [y for curve, _ in curves for y in curve.values()])
