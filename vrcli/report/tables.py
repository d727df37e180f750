"""The tables as text, the same for the terminal, the page and LaTeX."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from vrcli.report.levels import Ladder
from vrcli.report.likeness import reference_of
from vrcli.report.outputs import OutputRow
from vrcli.report.slopes import Slope
from vrcli.report.summary import FEWEST_REPETITIONS, Row, Target, grouped, spelt
from vrcli.report.wording import (
    MISSING,
    accuracies,
    count,
    duration,
    figures,
    interval_of,
    printable,
    slope_of,
    to_error,
)

Columns = dict[str, list[str]]


@dataclass(frozen=True)
class Table:
    """Each line belongs to one of `labels`, is told apart by its `keys`, and holds `values`.

    `findings` are sentences to be read first, and `notes` the small print. `heading` says what labels are.
    """

    title: str
    labels: list[str]
    keys: Columns
    values: Columns
    notes: list[str] = field(default_factory=list)
    findings: list[str] = field(default_factory=list)
    heading: str = "estimator"

    @property
    def lines(self) -> list[tuple[str, ...]]:
        return list(zip(*self.keys.values(), *self.values.values(), strict=True))


def results_table(rows: Sequence[Row], swept: Sequence[str]) -> Table:
    def column(text: Callable[[Row], str]) -> list[str]:
        return [text(row) for row in rows]

    values = {
        "aimed at": column(lambda row: figures(row.eased_epsilon, 2)),
        "mean": on_the_point(column(lambda row: to_error(row.mean, row.stderr))),
        "stderr": column(lambda row: figures(row.stderr, 2)),
        "bias": column(lambda row: MISSING if _is_own_target(row) else figures(row.bias, 2)),
        "RMSE": column(lambda row: figures(row.rmse, 2)),
        "variance": column(lambda row: figures(row.variance)),
        "time": column(lambda row: ("*" if row.overhead else "") + duration(row.time)),
        "cost": column(lambda row: "*" * row.floor + figures(row.cost, 2)),
    }
    notes = list(_targets(rows))
    if any(row.failed for row in rows):
        values["runs"] = column(lambda row: f"{row.repetitions}/{row.repetitions + row.failed}")
        notes.append("Runs are those that finished, of those tried. Time and cost are per run.")
    elif len({row.repetitions for row in rows}) > 1:
        values["runs"] = column(lambda row: str(row.repetitions))
        notes.append("Time and cost are per run, variance per path.")
    elif rows and rows[0].repetitions > 1:
        notes.append(
            f"Each line is {rows[0].repetitions} runs. Time and cost are per run, variance per path."
        )
    elif rows:
        notes.append("Each line is one run: stderr is its own, and variance is per path.")
        del values["RMSE"]
        values = {"error" if name == "bias" else name: cells for name, cells in values.items()}
    if any(run.cpu_seconds is None for row in rows for run in row.runs):
        notes.append("Time is wall time in the runs of releases that did not record CPU time.")
    if any(row.eased_epsilon for row in rows):
        notes.append("Where ε needs many paths, a smoke run aims at a coarser accuracy.")
    if any(row.overhead for row in rows):
        notes.append("* On a floor of overhead, pilots or smallest samples, and so left out of the slope.")
    if any((reference := reference_of(row)) and row.rmse and row.rmse < reference.stderr for row in rows):
        notes.append("An RMSE below the reference's own standard error is not to be relied on.")
    if any(1 < row.repetitions < FEWEST_REPETITIONS for row in rows):
        notes.append("From so few runs, stderr and RMSE can be far too small.")
    labels = column(lambda row: printable(row.estimator) + (f" ({row.bound} bound)" if row.bound else ""))
    return Table("Results", labels, cell_columns(rows, swept), filled(values), notes)


def outputs_table(outputs: Sequence[OutputRow], swept: Sequence[str]) -> Table:
    rows = [each.row for each in outputs]
    values = {
        "mean": on_the_point([to_error(row.mean, row.stderr) for row in rows]),
        "stderr": [figures(row.stderr, 2) for row in rows],
        "reference": [
            to_error(row.target.value, row.target.stderr) if row.target else MISSING for row in rows
        ],
        "RMSE": [figures(row.rmse, 2) for row in rows],
        "coverage": [MISSING if row.coverage is None else f"{row.coverage:.0%}" for row in rows],
    }
    keys = {"output " if "output" in swept else "output": [printable(each.output) for each in outputs]}
    note = (
        "Coverage is the share of the runs whose own 95% interval holds the reference. "
        "An output without a reference has no RMSE or coverage."
    )
    labels = [printable(row.estimator) for row in rows]
    return Table("Every output", labels, keys | cell_columns(rows, swept), filled(values), [note])


def bounds_table(rows: Sequence[Row], swept: Sequence[str]) -> Table:
    rows = [row for row in rows if row.bound]
    lower = [
        (row.mean, row.stderr) if row.bound == "lower" else (row.lower, row.lower_stderr) for row in rows
    ]
    upper = [(row.mean, row.stderr) if row.bound == "upper" else (None, None) for row in rows]
    values = {
        "lower bound": on_the_point([to_error(*pair) for pair in lower]),
        "lower stderr": [figures(stderr, 2) for _, stderr in lower],
        "upper bound": on_the_point([to_error(*pair) for pair in upper]),
        "upper stderr": [figures(stderr, 2) for _, stderr in upper],
        "gap": [figures(row.gap, 2) for row in rows],
    }
    note = "The price is above each lower bound and below each upper one, up to their standard errors."
    return Table(
        "Bounds",
        [printable(row.estimator) for row in rows],
        cell_columns(rows, swept),
        filled(values),
        [note],
    )


def slopes_table(slopes: Sequence[Slope], swept: Sequence[str]) -> Table:
    """Without the estimators that were never given two values of ε. Notes are numbered, since they repeat."""
    slopes = [slope for slope in slopes if slope.cells > 1]
    notes = list(dict.fromkeys(note for slope in slopes for note in slope.notes))
    values = {
        "time": [slope_of(slope.time) for slope in slopes],
        "time, 95%": [interval_of(slope.time) for slope in slopes],
        "cost": [slope_of(slope.cost) for slope in slopes],
        "cost, 95%": [interval_of(slope.cost) for slope in slopes],
        "points": [str(len(slope.fitted_rows)) for slope in slopes],
        "for time": [str(len(slope.timed_rows)) for slope in slopes],
        "notes": [",".join(map(str, sorted(notes.index(n) + 1 for n in slope.notes))) for slope in slopes],
    }
    if values["for time"] == values["points"]:
        del values["for time"]
    return Table(
        "Slopes of log time and log cost on log RMSE",
        [printable(slope.estimator) for slope in slopes],
        swept_columns([slope.sweep for slope in slopes], swept),
        filled(values),
        [f"{k}. {note[0].upper()}{note[1:]}." for k, note in enumerate(notes, 1)],
    )


def levels_table(ladder: Ladder) -> Table:
    formats: dict[str, Callable[[float | None], str]] = {
        **dict.fromkeys(("steps", "inner_paths", "paths"), count),
        **dict.fromkeys(("weight", "mean", "variance", "kurtosis", "cost"), figures),
        "check": lambda value: MISSING if value is None else f"{value:.2f}",
    }
    values = {
        name.replace("_", " "): [text(level.get(name)) for level in ladder.levels]
        for name, text in formats.items()
    }
    if all(level.get("weight", 1) == 1 for level in ladder.levels):
        del values["weight"]
    accuracy = f", ε = {ladder.row.epsilon:.6g}" if ladder.row.epsilon else ""
    rates = ", ".join(f"{letter} = {rate}" for letter, rate in ladder.rates.items())
    keys = {"level": [str(level) for level in range(len(ladder.levels))]}
    return Table(
        printable(ladder.title) + accuracy,
        [],
        keys,
        filled(values),
        [f"Fitted rates: {rates}."] * bool(rates),
    )


def stacked(title: str, tables: Sequence[Table]) -> Table:
    """Returns tables with the same keys and no labels as one, in which each has its title for a label."""

    def joined(columns: Sequence[Columns]) -> Columns:
        names = dict.fromkeys(name for own in sorted(columns, key=len, reverse=True) for name in own)
        blanks = [[MISSING] * len(table.lines) for table in tables]
        return {
            name: [cell for own, blank in zip(columns, blanks, strict=True) for cell in own.get(name, blank)]
            for name in names
        }

    return Table(
        title,
        [table.title for table in tables for _ in table.lines],
        joined([table.keys for table in tables]),
        joined([table.values for table in tables]),
        [f"{table.title}: {note}" for table in tables for note in table.notes],
    )


def cell_columns(rows: Sequence[Row], swept: Sequence[str]) -> Columns:
    written = accuracies(row.epsilon for row in rows)
    epsilons = {"ε " if "ε" in swept else "ε": [written(row.epsilon) for row in rows]}
    return swept_columns([row.sweep for row in rows], swept) | filled(epsilons)


def swept_columns(points: Sequence[dict[str, Any]], swept: Sequence[str]) -> Columns:
    return {
        printable(name): [printable(spelt(point.get(name, MISSING))) for point in points] for name in swept
    }


def filled(columns: Columns) -> Columns:
    return {
        name: cells for name, cells in columns.items() if any(cell not in ("", MISSING) for cell in cells)
    }


def on_the_point(cells: list[str]) -> list[str]:
    """Padded so that, set flush right, the decimal points line up."""
    if any("e" in cell for cell in cells):
        return cells
    tails = [len(cell) - cell.find(".") if "." in cell else 0 for cell in cells]
    longest = max(tails, default=0)
    return [
        cell if cell == MISSING else cell + " " * (longest - tail)
        for cell, tail in zip(cells, tails, strict=True)
    ]


def _is_own_target(row: Row) -> bool:
    """Returns whether the cell's errors are against its own mean, so that its bias is unknown and not 0."""
    return reference_of(row) is None and row.bias == 0


def _targets(rows: Sequence[Row]) -> Iterator[str]:
    by_target = grouped((row for row in rows if row.runs), lambda row: _target_name(row.target))
    for name, own in by_target.items():
        estimators = ", ".join(dict.fromkeys(printable(row.estimator) for row in own))
        whose = f" of {estimators}" if len(by_target) > 1 else ""
        if not name:
            yield f"With neither a reference nor ε, the errors{whose} are unknown."
        elif len(by_target) > 4:
            yield "Errors are against several references, which summary.csv lists."
            return
        else:
            points = {row.point for row in own}
            where = f" at {printable(own[0].point)}" if whose and len(points) == 1 and own[0].point else ""
            yield f"Errors{whose}{where} are against {name}."


def _target_name(target: Target | None) -> str:
    if target is None:
        return ""
    if target.kind == "finest epsilon":
        return "the estimator's own mean at its finest ε, for want of a reference"
    error = f" ± {figures(target.stderr, 2)}" if target.stderr else ""
    return f"the {target.kind} {to_error(target.value, target.stderr)}{error}"
