"""The CSV files hold numbers in full, and text that no spreadsheet takes for a formula."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

from vrcli.report.conclusion import Comparison, Gain, Work
from vrcli.report.outputs import OutputRow
from vrcli.report.slopes import Line, Slope
from vrcli.report.summary import Row, spelt
from vrcli.report.uncertainty import rmse_interval

_STATISTICS = ("repetitions", "mean", "stderr", "bias", "rmse", "variance", "seconds", "cost")
_EXTRAS = ("failed", "method", "run_stderr")
_LATER = ("overhead", "cpu_seconds", "rmse_low", "rmse_high", "coverage", "floor")
_BOUNDS = ("bound", "lower", "lower_stderr", "gap")
_LINES = tuple(f"{name}_{part}" for name in ("time", "cost") for part in ("slope", "low", "high"))
_TIMES = ("seconds", "seconds_basis", "speedup", "speedup_bound")
_COSTS = ("cost", "cost_basis", "cost_gain", "cost_gain_bound")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def summary_csv(rows: Sequence[Row], swept: Sequence[str]) -> bytes:
    named = (*_STATISTICS, *_EXTRAS, *(_BOUNDS if any(row.bound for row in rows) else ()))
    lines = [
        [row.estimator, row.epsilon, *map(row.sweep.get, swept), *(getattr(row, name) for name in named)]
        + ([row.target.kind, row.target.value, row.target.stderr] if row.target else [None] * 3)
        + [row.overhead, row.cpu_seconds, *(rmse_interval(row) or (None, None)), row.coverage, row.floor]
        for row in rows
    ]
    after = (*named, "against", "reference", "reference_stderr", *_LATER)
    return csv_file(header(("estimator", "epsilon"), swept, after), lines)


def outputs_csv(rows: Sequence[OutputRow], swept: Sequence[str]) -> bytes:
    named = ("repetitions", "mean", "stderr", "bias", "rmse", "coverage")
    lines = [
        [each.row.estimator, each.row.epsilon, *map(each.row.sweep.get, swept), each.output]
        + [getattr(each.row, name) for name in named]
        + ([target.value, target.stderr] if (target := each.row.target) else [None] * 2)
        for each in rows
    ]
    after = ("output", *named, "reference", "reference_stderr")
    return csv_file(header(("estimator", "epsilon"), swept, after), lines)


def slopes_csv(slopes: Sequence[Slope], swept: Sequence[str]) -> bytes:
    lines = [
        [
            slope.estimator,
            *map(slope.sweep.get, swept),
            *_with_interval(slope.time),
            *_with_interval(slope.cost),
            len(slope.fitted_rows),
            "; ".join(slope.notes),
            len(slope.timed_rows),
        ]
        for slope in slopes
    ]
    return csv_file(header(("estimator",), swept, (*_LINES, "points", "note", "time_points")), lines)


def conclusion_csv(comparisons: Sequence[Comparison], swept: Sequence[str]) -> bytes:
    lines = [
        [
            standing.estimator,
            *map(comparison.sweep.get, swept),
            comparison.measure,
            comparison.error,
            comparison.standings[0].estimator,
            *_with_gain(standing.time, comparison.speed_up(standing)),
            *_with_gain(standing.cost, comparison.cost_gain(standing)),
        ]
        for comparison in comparisons
        for standing in comparison.standings
    ]
    lines += [
        [
            name,
            *map(comparison.sweep.get, swept),
            comparison.measure,
            comparison.error,
            comparison.standings[0].estimator,
            *(None, "not reached", None, None) * 2,
        ]
        for comparison in comparisons
        for name in comparison.stalled
    ]
    return csv_file(header(("estimator",), swept, ("measure", "error", "baseline", *_TIMES, *_COSTS)), lines)


def crossings_csv(comparisons: Sequence[Comparison], swept: Sequence[str]) -> bytes:
    lines = [
        [
            each.faster,
            each.slower,
            *map(comparison.sweep.get, swept),
            each.quantity,
            each.rmse,
            each.is_extrapolated,
        ]
        for comparison in comparisons
        for each in comparison.crossings
    ]
    return csv_file(header(("faster", "slower"), swept, ("quantity", "rmse", "extrapolated")), lines)


def _with_gain(work: Work | None, gain: Gain | None) -> tuple[float | str | None, ...]:
    return (
        *((work.amount, work.basis) if work else (None, None)),
        *((gain.factor, gain.bound) if gain else (None, None)),
    )


def _with_interval(line: Line | None) -> tuple[float | None, ...]:
    return (line.slope, line.low, line.high) if line else (None,) * 3


def header(before: Sequence[str], swept: Sequence[str], after: Sequence[str]) -> list[str]:
    """A swept name such as `variance` must not pass for the column of that name."""
    return [*before, *(f"sweep.{name}" if name in (*before, *after) else name for name in swept), *after]


def csv_file(names: Sequence[str], lines: Sequence[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    for line in (names, *lines):
        # The writer quotes a cell that holds a character of its terminator, and a carriage return needs it.
        csv.writer(one := io.StringIO(), lineterminator="\r\n").writerow(map(_cell, line))
        text.write(one.getvalue().removesuffix("\r\n") + "\n")
    return text.getvalue().encode(errors="replace")


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    text = spelt(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
