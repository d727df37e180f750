"""All that a report says about a study, before it is drawn or written."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from vrcli.report.conclusion import Comparison, compare
from vrcli.report.levels import Ladder, ladders
from vrcli.report.outputs import OutputRow, output_rows
from vrcli.report.slopes import Slope, fit_slopes
from vrcli.report.summary import Row, summarise
from vrcli.report.tables import Table, bounds_table, outputs_table, results_table, slopes_table
from vrcli.report.verdict import conclusion_table
from vrcli.report.wording import printable
from vrcli.study.folder import Record, StoredStudy


@dataclass(frozen=True)
class Remark:
    """A warning or a failure, with the number of runs that had it and the names of their cells."""

    message: str
    runs: int
    cells: list[str]


@dataclass(frozen=True)
class Report:
    folder: Path
    study: StoredStudy
    rows: list[Row]
    slopes: list[Slope]

    @classmethod
    def of(cls, study: StoredStudy, folder: Path, fit_below: float | None = None) -> "Report":
        """Slopes are fitted on the cells whose ε is at most `fit_below`."""
        rows = summarise(study.cells)
        return cls(folder, study, rows, fit_slopes(rows, fit_below))

    @cached_property
    def estimators(self) -> list[str]:
        """These are the labels of the whole study."""
        return list(dict.fromkeys(cell.label for cell in self.study.cells))

    @property
    def swept(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row.sweep))

    @property
    def has_slopes(self) -> bool:
        return any(slope.time or slope.cost for slope in self.slopes)

    @cached_property
    def comparisons(self) -> list[Comparison]:
        """These are the study's conclusion at each sweep point, as in conclusion.csv and crossings.csv."""
        return compare(self.rows, self.slopes)

    @cached_property
    def outputs(self) -> list[OutputRow]:
        """These are the rows of outputs.csv. A study with one output has none."""
        return output_rows(self.study.cells)

    @property
    def measured_output(self) -> str:
        """This names the output that the study measures if it has several, and is otherwise empty."""
        names = (cell.outputs[0].name for cell in self.study.cells if cell.outputs)
        return ", ".join(map(printable, dict.fromkeys(names)))

    @property
    def subject(self) -> str:
        """This tells the reader of a study with several outputs which one its figures are of."""
        if not self.measured_output:
            return ""
        return f"The study measures its first output, {self.measured_output}. outputs.csv has every output."

    @property
    def outputs_table(self) -> Table | None:
        return outputs_table(self.outputs, self.swept) if self.outputs else None

    @property
    def is_smoke(self) -> bool:
        return self.study.manifest.get("smoke") is True

    @property
    def smoke_outcome(self) -> str:
        """This says what a smoke run has shown, and is empty for any other study."""
        if not (self.is_smoke and self.rows):
            return ""
        finished, failed = sum(row.repetitions for row in self.rows), sum(row.failed for row in self.rows)
        outcome = f"{failed:,} of {finished + failed:,} runs failed" if failed else "every run finished"
        return f"Smoke run: {outcome}. Sizes were cut; the full study measures slopes and speed-ups."

    @property
    def measurements(self) -> list[Table]:
        tables = [results_table(self.rows, self.swept), bounds_table(self.rows, self.swept)]
        if not self.is_smoke:
            tables.append(slopes_table(self.slopes, self.swept))
        return [table for table in tables if table.labels]

    @property
    def conclusion(self) -> Table | None:
        return conclusion_table(self.comparisons, self.rows, self.swept) if self.comparisons else None

    @property
    def tables(self) -> list[Table]:
        conclusion = self.conclusion
        return [*self.measurements, conclusion] if conclusion else self.measurements

    @property
    def ladders(self) -> list[list[Ladder]]:
        return ladders(self.rows)

    @property
    def warnings(self) -> list[Remark]:
        return self._remarks(lambda run: map(str, run.warnings))

    @property
    def failures(self) -> list[Remark]:
        return self._remarks(lambda run: [] if run.ok else [run.error or "no reason was recorded"])

    def _remarks(self, messages: Callable[[Record], Iterable[str]]) -> list[Remark]:
        cells: dict[str, list[str]] = {}
        for cell in self.study.cells:
            for run in cell.runs:
                for message in messages(run):
                    cells.setdefault(message, []).append(run.cell)
        return [Remark(message, len(names), list(dict.fromkeys(names))) for message, names in cells.items()]
