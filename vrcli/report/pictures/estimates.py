"""Each estimator's best answer on one axis, for a study that sweeps nothing."""

from dataclasses import dataclass, field
from typing import Any

from matplotlib.lines import Line2D

from vrcli.report.contents import Report
from vrcli.report.pictures.sheet import INK, Sheet, style_of
from vrcli.report.summary import Row, finest
from vrcli.report.wording import shortened

CAPTION = (
    "Each estimator's mean, with two standard errors either side. Discretisation bias is not in the bars."
)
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
    found = [Mark(label, row.mean, 2 * abs(row.stderr or 0))]
    if row.bound == "upper" and row.lower is not None:
        hollow = {"markerfacecolor": "white", "linestyle": ":"}
        found.append(Mark(f"{row.estimator}, lower bound", row.lower, 2 * abs(row.lower_stderr or 0), hollow))
    return found


def stated_reference(row: Row) -> float | None:
    return row.target.value if row.target and row.target.kind != "finest epsilon" else None


def draw(report: Report) -> Sheet | None:
    """Not for a study over ε, whose subject is the complexity, unless it has bounds to show."""
    rows = finest(report.rows)
    fitted = report.has_slopes
    if len({row.point for row in rows}) != 1 or (fitted and not any(row.bound for row in rows)):
        return None
    lines = [(row, mark) for row in rows for mark in marks(row)]
    labels = [shortened(mark.label, 44) for _, mark in lines]
    referenced = any(stated_reference(row) is not None for row in rows)
    left = max(0.4 + max(map(len, labels)) / 13, 0.8)
    sheet = Sheet(report, 1, 1, 0.3 + 0.32 * len(lines), referenced, left, "at the finest ε" * fitted)
    axes = sheet.panel(0, 0, rows[0].point, "estimate ± 2 standard errors")
    for height, (row, mark) in enumerate(lines):
        style = style_of(report, row.estimator) | mark.style
        axes.errorbar(mark.value, height, xerr=mark.margin, capsize=3, **style)
        if (reference := stated_reference(row)) is not None:
            axes.plot([reference] * 2, [height - 0.5, height + 0.5], **REFERENCE)
    axes.set_yticks(range(len(lines)), labels)
    axes.set_ylim(len(lines) - 0.4, -0.6)
    axes.grid(False, axis="y")
    sheet.legend(0, 0, [(Line2D([], [], **REFERENCE), "reference")] * referenced)
    return sheet
