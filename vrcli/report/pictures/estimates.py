"""Each estimator's best answer on one axis, for a study that sweeps nothing."""

import math
import textwrap
from dataclasses import dataclass, field
from typing import Any

from matplotlib.lines import Line2D

from vrcli.report.contents import Report
from vrcli.report.pictures.sheet import INK, Sheet, style_of
from vrcli.report.summary import Row, finest, numbers
from vrcli.report.wording import shortened

BARS = (
    "A bar is two standard errors either side, by the spread of the runs or by their own errors, whichever "
    "is larger. It leaves out the bias."
)
CAPTION = f"Each estimator's mean. {BARS}"
REFERENCE: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1, "zorder": 1.8}

_NARROW_LABEL = 18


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


def draw(report: Report, is_narrow: bool = False) -> Sheet | None:
    """Not for a study over ε, whose subject is the complexity, unless it has bounds to show."""
    rows = finest(report.rows)
    fitted = report.has_slopes
    if len({row.point for row in rows}) != 1 or (fitted and not any(row.bound for row in rows)):
        return None
    lines = [(row, mark) for row in rows for mark in marks(row)]
    labels = [shortened(mark.label, 44) for _, mark in lines]
    if is_narrow:
        labels = [textwrap.fill(label, _NARROW_LABEL) for label in labels]
    texts = [label.split("\n") for label in labels]
    referenced = any(stated_reference(row) is not None for row in rows)
    left = max(0.4 + max(len(line) for text in texts for line in text) / 13, 0.8)
    inches = 0.3 + 0.16 * (1 + max(map(len, texts))) * len(lines)
    remark = "at the finest ε" if len(report.rows) > len(rows) else ""
    sheet = Sheet(report, 1, 1, inches, referenced, left, remark, [rows[0].point], is_narrow)
    axes = sheet.panel(0, 0, rows[0].point, "estimate ± 2 standard errors")
    for height, (row, mark) in enumerate(lines):
        style = style_of(report, row.estimator) | mark.style
        axes.errorbar(mark.value, height, xerr=mark.margin, capsize=3, **style)
        if (reference := stated_reference(row)) is not None:
            axes.plot([reference] * 2, [height - 0.5, height + 0.5], **REFERENCE)
    axes.set_yticks(range(len(lines)), labels)
    axes.set_ylim(len(lines) - 0.4, -0.6)
    if is_narrow:
        axes.locator_params(axis="x", nbins=3)
    axes.grid(False, axis="y")
    sheet.legend(0, 0, [(Line2D([], [], **REFERENCE), "reference")] * referenced)
    return sheet
