"""Each estimator's best answer on one axis, for a study that sweeps nothing."""

import math
from dataclasses import dataclass, field
from typing import Any

from matplotlib.lines import Line2D

from vrcli.report.contents import Report
from vrcli.report.pictures.sheet import INK, SCREEN, Medium, Sheet
from vrcli.report.pictures.study import heading, style_of
from vrcli.report.summary import Row, finest, numbers

BARS = (
    "A bar is two standard errors either side, by the spread of the runs or by their own errors, whichever "
    "is larger. It leaves out the bias."
)
CAPTION = f"Each estimator's mean. {BARS}"
REFERENCE: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1, "zorder": 1.8}


@dataclass(frozen=True)
class Mark:
    """A value with its error bar. An upper bound brings a second one for its lower bound."""

    label: str
    value: float
    margin: float
    style: dict[str, Any] = field(default_factory=dict)


def marks(row: Row) -> list[Mark]:
    assert row.mean is not None
    label = f"{row.estimator}, {row.bound} bound" if row.bound else row.estimator
    found = [Mark(label, row.mean, _margin(row.stderr, [run.stderr for run in row.runs]))]
    if row.bound == "upper" and row.lower is not None:
        hollow = {"markerfacecolor": "white", "linestyle": ":"}
        margin = _margin(row.lower_stderr, [run.details.get("lower_stderr") for run in row.runs])
        found.append(Mark(f"{row.estimator}, lower bound", row.lower, margin, hollow))
    return found


def _margin(stderr: float | None, claimed: list[Any]) -> float:
    """A few runs can agree by chance, so a bar is no shorter than their own errors make it."""
    return 2 * max(stderr or 0.0, math.hypot(*numbers(claimed)) / len(claimed))


def stated_reference(row: Row) -> float | None:
    return row.target.value if row.target and row.target.kind != "finest epsilon" else None


def draw(report: Report, medium: Medium = SCREEN) -> Sheet | None:
    """Not for a study over ε, whose subject is the complexity, unless it has bounds to show."""
    rows = finest(report.rows)
    fitted = report.has_slopes
    if len({row.point for row in rows}) != 1 or (fitted and not any(row.bound for row in rows)):
        return None
    lines = [(row, mark) for row in rows for mark in marks(row)]
    labels = [medium.label(mark.label, 44) for _, mark in lines]
    referenced = any(stated_reference(row) is not None for row in rows)
    remark = "at the finest ε" if len(report.rows) > len(rows) else ""
    sheet = Sheet(medium, 1, 1, caption=CAPTION, lines=labels, **heading(report, remark))
    axes = sheet.panel(0, 0, rows[0].point, "estimate ± 2 standard errors")
    for height, (row, mark) in enumerate(lines):
        style = style_of(report, row.estimator, medium) | mark.style
        axes.errorbar(mark.value, height, xerr=mark.margin, capsize=3, **style)
        if (reference := stated_reference(row)) is not None:
            axes.plot([reference] * 2, [height - 0.5, height + 0.5], **REFERENCE)
    if medium.is_narrow:
        axes.locator_params(axis="x", nbins=3)
    sheet.legend(0, 0, [(Line2D([], [], **REFERENCE), "reference")] * referenced)
    return sheet
