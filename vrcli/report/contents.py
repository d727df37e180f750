"""All that a report says about a study, before it is drawn or written."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from vrcli.errors import ConfigError, RunError, did_you_mean
from vrcli.report.alarms import Alarm, alarms
from vrcli.report.conclusion import Comparison, compare
from vrcli.report.levels import Ladder, ladders
from vrcli.report.outputs import OutputRow, output_rows
from vrcli.report.slopes import Slope, fit_slopes
from vrcli.report.summary import Row, grouped, summarise
from vrcli.report.tables import (
    Table,
    bounds_table,
    levels_table,
    outputs_table,
    results_table,
    slopes_table,
    stacked,
)
from vrcli.report.verdict import conclusion_table
from vrcli.report.wording import accuracies, printable
from vrcli.study.folder import Record, StoredCell, StoredStudy


@dataclass(frozen=True)
class Remark:
    """A warning or a failure, with the number of runs that had it and the names of their cells."""

    message: str
    runs: int
    cells: list[str]


@dataclass(frozen=True)
class Report:
    """`study` has the cells that are reported on, and `estimators` the labels of the whole study."""

    folder: Path
    study: StoredStudy
    rows: list[Row]
    slopes: list[Slope]
    estimators: list[str]
    fit_below: float | None = None

    @classmethod
    def of(
        cls, study: StoredStudy, folder: Path, fit_below: float | None = None, only: Sequence[str] = ()
    ) -> "Report":
        """Reports on the estimators in `only`, in that order, and fits the cells with ε ≤ `fit_below`."""
        estimators = list(dict.fromkeys(cell.label for cell in study.cells))
        if only:
            study = replace(study, cells=_chosen_cells(study, only, estimators))
        rows = summarise(study.cells)
        if fit_below is not None:
            _check_range(rows, fit_below)
        return cls(folder, study, rows, fit_slopes(rows, fit_below), estimators, fit_below)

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
    def fitted_range(self) -> str:
        """This is the chosen range of ε as text, and is empty if none was chosen."""
        if self.fit_below is None:
            return ""
        return f"ε ≤ {accuracies([self.fit_below, *(row.epsilon for row in self.rows)])(self.fit_below)}"

    @property
    def measurements(self) -> list[Table]:
        return list(self._measurements.values())

    @property
    def _measurements(self) -> dict[str, Table]:
        tables = {
            "results": results_table(self.rows, self.swept),
            "bounds": bounds_table(self.rows, self.swept),
        }
        if not self.is_smoke:
            tables["slopes"] = slopes = slopes_table(self.slopes, self.swept)
            if self.fitted_range:
                slopes.notes.insert(0, f"Fitted on {self.fitted_range}.")
        return {name: table for name, table in tables.items() if table.labels}

    @property
    def tables_by_name(self) -> dict[str, Table]:
        """These are all the tables of the page, by the stems of their files."""
        levels = [levels_table(group[-1]) for group in self.ladders]
        others = {
            "conclusion": self.conclusion,
            "outputs": self.outputs_table,
            "levels": stacked("Multilevel diagnostics", levels) if levels else None,
        }
        return self._measurements | {name: table for name, table in others.items() if table}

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

    @cached_property
    def alarms(self) -> list[Alarm]:
        """These are the missed accuracies and the disagreements, on which a strict run fails."""
        by_output = grouped(self.outputs, lambda each: each.output)
        rows = {name: [each.row for each in own] for name, own in by_output.items()}
        return alarms(rows or {"": self.rows}, self.is_smoke)

    @property
    def warnings(self) -> list[Remark]:
        """These are the alarms, which name their own cells, and then the runs' warnings."""
        of_runs = self._remarks(lambda run: map(str, run.warnings))
        return [*(Remark(alarm.message, 0, []) for alarm in self.alarms), *of_runs]

    def require_accuracy(self, estimators: Collection[str]) -> None:
        """Raises RunError if there is an alarm about any of these estimators."""
        if found := [alarm for alarm in self.alarms if any(name in estimators for name in alarm.estimators)]:
            others = (
                f" All {len(found):,} faults are in {self.folder / 'report.html'}." if len(found) > 1 else ""
            )
            raise RunError(f"{printable(self.study.name)} fails the strict check: {found[0].message}{others}")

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


def _chosen_cells(study: StoredStudy, only: Sequence[str], estimators: Sequence[str]) -> list[StoredCell]:
    for label in only:
        if label not in estimators:
            cause = f"--only: the study has no runs of an estimator '{label}'"
            raise ConfigError(cause, did_you_mean(label, estimators))
    return [cell for label in dict.fromkeys(only) for cell in study.cells if cell.label == label]


def _check_range(rows: Sequence[Row], fit_below: float) -> None:
    epsilons = [row.epsilon for row in rows if row.epsilon]
    if not any(epsilon <= fit_below for epsilon in epsilons):
        fix = f"The finest is {min(epsilons):g}." if epsilons else "Slopes need a study over several ε."
        raise ConfigError(f"--fit-below: no cell has an ε of {fit_below:g} or less", fix)
