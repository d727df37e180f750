"""All that a report says about a study, before it is drawn or written."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from vrcli.report.levels import Ladder, ladders
from vrcli.report.slopes import Slope, fit_slopes
from vrcli.report.summary import Row, summarise
from vrcli.report.tables import Table, bounds_table, results_table, slopes_table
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
    def of(cls, study: StoredStudy, folder: Path) -> "Report":
        rows = summarise(study.cells)
        return cls(folder, study, rows, fit_slopes(rows))

    @property
    def swept(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row.sweep))

    @property
    def has_slopes(self) -> bool:
        return any(slope.time or slope.cost for slope in self.slopes)

    @property
    def tables(self) -> list[Table]:
        tables = (
            results_table(self.rows, self.swept),
            bounds_table(self.rows, self.swept),
            slopes_table(self.slopes, self.swept),
        )
        return [table for table in tables if table.labels]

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
