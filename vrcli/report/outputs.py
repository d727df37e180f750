"""This module sums up every output of a study that has several. The rest of a report is of the first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from vrcli.report.summary import Row, grouped, is_number, row_of
from vrcli.study.folder import Record, StoredCell

_FIGURES = ("estimate", "stderr", "bias", "low", "high")


@dataclass(frozen=True)
class OutputRow:
    """These are the statistics of one output in one cell."""

    output: str
    row: Row


def output_rows(cells: Sequence[StoredCell]) -> list[OutputRow]:
    """Returns a row for each output of each cell that has several, by output and then in the cells' order."""
    rows = []
    for cell in cells:
        for position, output in enumerate(cell.outputs):
            runs = [
                _with_figures(run, _part(run.outputs, output.name)) if position else run for run in cell.runs
            ]
            own = replace(
                cell, runs=runs, reference=output.reference, reference_stderr=output.reference_stderr
            )
            rows.append(OutputRow(output.name, row_of(own)))
    return [row for alike in grouped(rows, lambda row: row.output).values() for row in alike]


def quantities(cell: StoredCell, only_name: str = "") -> dict[str, Row]:
    """Returns a row for all that a cell estimates, by name: its outputs, their derivatives, a lower bound.

    `only_name` is for the output of a cell that has just one. A derivative is called `call by S`.
    """
    first, *others = [output.name for output in cell.outputs] or [only_name]
    found: dict[str, list[Record]] = {name: [] for name in (first, *others)}
    for run in (run for run in cell.runs if run.ok):
        for name in (first, *others):
            stored = vars(run) if name == first else _part(run.outputs, name)
            found[name].append(_with_figures(run, stored))
            for by in (gradient := _part(stored, "gradient")):
                derivative = _with_figures(run, _part(gradient, by))
                found.setdefault(f"{name} by {by}".lstrip(), []).append(derivative)
        if run.details.get("bound") == "upper" and "lower" in run.details:
            lower = {"estimate": run.details["lower"], "stderr": run.details.get("lower_stderr")}
            found.setdefault("lower bound", []).append(_with_figures(run, lower | {"bias": run.bias}))
    return {name: row_of(replace(cell, runs=runs, reference=None)) for name, runs in found.items()}


def _part(stored: dict[str, Any], name: str) -> dict[str, Any]:
    return part if isinstance(part := stored.get(name), dict) else {}


def _with_figures(run: Record, stored: dict[str, Any]) -> Record:
    """Returns the run with these figures in place of its first output's."""
    figures: dict[str, Any] = {
        name: stored[name] if is_number(stored.get(name)) else None for name in _FIGURES
    }
    return replace(run, **figures)
