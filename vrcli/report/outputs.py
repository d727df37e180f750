"""This module sums up every output of a study that has several. The rest of a report is of the first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from vrcli.report.summary import Row, grouped, is_number, row_of
from vrcli.study.folder import Record, StoredCell, StoredOutput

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
            runs = [_of_output(run, output) for run in cell.runs] if position else cell.runs
            own = replace(
                cell, runs=runs, reference=output.reference, reference_stderr=output.reference_stderr
            )
            rows.append(OutputRow(output.name, row_of(own)))
    return [row for alike in grouped(rows, lambda row: row.output).values() for row in alike]


def _of_output(run: Record, output: StoredOutput) -> Record:
    """Returns the run with the figures of a further output in place of the first's."""
    stored = run.outputs.get(output.name, {})
    figures: dict[str, Any] = {
        name: stored[name] if is_number(stored.get(name)) else None for name in _FIGURES
    }
    return replace(run, **figures)
