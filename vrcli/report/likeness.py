"""Estimators are raced only against those that estimate the same thing."""

import math
from collections.abc import Sequence

from vrcli.report.summary import ROUNDING, Row, Target, finest
from vrcli.report.wording import printable

# Two computed references are of one value if they are within this many standard errors, and ε.
_SAME_REFERENCE = 4


def derivative_of(row: Row) -> str:
    """Returns the state in which the cell's estimate is a derivative, or nothing if it is a value."""
    return str(row.runs[0].settings.get("wrt", "")) if row.method == "delta" and row.runs else ""


def reference_of(row: Row) -> Target | None:
    return row.target if row.target and row.target.kind != "finest epsilon" else None


def are_of_one_value(one: Row, other: Row) -> bool:
    """Returns whether two cells are the same kind of bound or derivative, with no references that differ."""
    if (one.bound, derivative_of(one)) != (other.bound, derivative_of(other)):
        return False
    first, second = reference_of(one), reference_of(other)
    if not (first and second):
        return True
    slack = ROUNDING * abs(first.value) + _SAME_REFERENCE * math.hypot(first.stderr, second.stderr)
    return abs(first.value - second.value) <= slack + min(one.epsilon or 0.0, other.epsilon or 0.0)


def like_groups(rows: Sequence[Row]) -> dict[str, list[Row]]:
    """Returns the finest cells of one sweep point by what they estimate, unnamed if all are alike."""
    groups: list[list[Row]] = []
    for row in finest(rows):
        if alike := next((each for each in groups if all(are_of_one_value(row, o) for o in each)), None):
            alike.append(row)
        else:
            groups.append([row])
    if len(groups) == 1:
        return {"": groups[0]}
    kinds = [_kind(group[0]) for group in groups]
    # Groups of one kind differ in their references, which may also move along the sweep.
    return {
        f"{kind} of {printable(group[0].estimator)}" if kinds.count(kind) > 1 else kind: group
        for kind, group in zip(kinds, groups, strict=True)
    }


def _kind(row: Row) -> str:
    if state := derivative_of(row):
        return f"derivative in {printable(state)}"
    return f"{row.bound} bound" if row.bound else "value"
