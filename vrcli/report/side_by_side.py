"""All that a comparison of studies says: its tables, its alarms and its warnings."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from vrcli.report.csv_files import csv_file, header
from vrcli.report.matching import DEARER, Pair, Side, matched_quantities, ratio, read_sides, tested_pairs
from vrcli.report.summary import Row, grouped, spelt
from vrcli.report.tables import Columns, Table, cell_columns, filled, on_the_point
from vrcli.report.uncertainty import FALSE_ALARMS
from vrcli.report.wording import MISSING, duration, figures, printable, to_error
from vrcli.study.record import cell_name

_MOST_NAMES = 3


@dataclass(frozen=True)
class SideBySide:
    """Each of the `pairs` sets a later study against the first of the `sides`."""

    sides: list[Side]
    pairs: list[Pair]

    @classmethod
    def of(cls, folders: Sequence[Path]) -> "SideBySide":
        sides = read_sides(folders)
        return cls(sides, tested_pairs(sides))

    @cached_property
    def swept(self) -> list[str]:
        return list(dict.fromkeys(name for pair in self.pairs for name in pair.first.sweep))

    @cached_property
    def has_cpu_time(self) -> bool:
        """This is false if any study is of a release that recorded only wall time."""
        runs = (run for pair in self.pairs for row in (pair.first, pair.later) for run in row.runs)
        return all(run.cpu_seconds is not None for run in runs)

    def time(self, row: Row) -> float | None:
        return row.cpu_seconds if self.has_cpu_time else row.seconds

    def time_ratio(self, pair: Pair) -> float | None:
        return ratio(self.time(pair.first), self.time(pair.later))

    @property
    def alarms(self) -> list[str]:
        """These are the findings that fail `--strict`."""
        alarms = []
        for pair in self.pairs:
            opening = f"{pair.name}: {pair.side.letter}"
            if pair.is_lost and pair.has_work:
                alarms.append(f"{opening} has no finished run")
            if pair.differs:
                later, first = (to_error(row.mean, row.stderr) for row in (pair.later, pair.first))
                alarms.append(f"{opening} gives {later} and A {first}, a difference of {_difference(pair)}")
            if pair.is_dearer:
                alarms.append(f"{opening} costs {_factor(pair.cost_ratio)} times as much as A")
        return alarms

    @property
    def warnings(self) -> list[str]:
        """These say what was not compared, and where the studies may not be alike."""
        first, *others = self.sides
        return list(dict.fromkeys(warning for side in others for warning in _warnings(first, side)))

    @property
    def findings(self) -> list[str]:
        """These are a sentence on each later study."""
        findings = []
        for letter, own in grouped(self.pairs, lambda pair: pair.side.letter).items():
            compared = [pair for pair in own if pair.difference]
            costed = [pair for pair in own if pair.has_work and pair.cost_ratio]
            differing, dearer = sum(pair.differs for pair in own), sum(pair.is_dearer for pair in own)
            lost = sum(pair.is_lost and pair.has_work for pair in own)
            parts = [f"{differing:,} of {len(compared):,} estimates differ beyond their errors"]
            if compared and not any(pair.first.mean != pair.later.mean for pair in compared):
                parts = [f"all {len(compared):,} estimates are identical"]
            parts += [f"{dearer:,} of {len(costed):,} cells cost clearly more"]
            parts += [f"{lost:,} no longer finish"] * bool(lost)
            findings.append(f"{letter} against A: {', '.join(parts[:-1])}, and {parts[-1]}.")
        return findings

    @property
    def tables(self) -> dict[str, Table]:
        """These are by the stems of their files."""
        return {
            "compare_studies": self._studies_table(),
            "compare_estimates": self._estimates_table(),
            "compare_work": self._work_table(),
        }

    def csv(self) -> bytes:
        lines = [
            [
                *(pair.first.estimator, pair.first.epsilon, *map(pair.first.sweep.get, self.swept)),
                *(pair.quantity, str(pair.side.folder), pair.first.mean, pair.later.mean),
                *(pair.difference or (None, None)),
                pair.claimed_bias,
                pair.differs or pair.is_lost,
                *(pair.first.cost, pair.later.cost, pair.cost_ratio, pair.is_dearer)[: 4 * pair.has_work],
                *(self.time(pair.first), self.time(pair.later), self.time_ratio(pair))[: 3 * pair.has_work],
                *[None] * 7 * (not pair.has_work),
            ]
            for pair in self.pairs
        ]
        after = ["quantity", "study", "first_mean", "mean", "difference", "difference_stderr"]
        after += ["claimed_bias", "differs"]
        after += ["first_cost", "cost", "cost_ratio", "dearer", "first_time", "time", "time_ratio"]
        return csv_file(header(("estimator", "epsilon"), self.swept, after), lines)

    def _studies_table(self) -> Table:
        def column(*path: str) -> list[str]:
            return [_fact(side.study.manifest, path) for side in self.sides]

        facts = {
            "vrmc": column("versions", "vrcli"),
            "code": [digest[:8] for digest in column("versions", "code")],
            "processor": column("hardware", "processor"),
            "workers": column("workers"),
            "written": [moment[:10] for moment in column("written")],
        }
        labels = [f"{side.letter}: {printable(str(side.folder))}" for side in self.sides]
        return Table("Studies", labels, filled(facts), {}, heading="study")

    def _estimates_table(self) -> Table:
        lines = _Lines(self.pairs)
        values = {"A": on_the_point([_mean(row) for row in lines.firsts])}
        for letter in (side.letter for side in self.sides[1:]):
            values[letter] = on_the_point(lines.column(letter, lambda pair: _mean(pair.later)))
            values[f"{letter} − A"] = lines.column(
                letter, lambda pair: "! " * pair.differs + _difference(pair)
            )
            biases = lines.column(letter, lambda pair: figures(pair.claimed_bias or None, 2))
            values |= filled({f"bias A + {letter}": biases})
        keys = cell_columns(lines.firsts, self.swept)
        keys |= filled({"quantity " if "quantity" in keys else "quantity": lines.quantities})
        notes = ["Means over the runs. A difference has its standard error after ±."]
        if any(pair.claimed_bias for pair in self.pairs):
            notes.append("The bias is the sum of those that the runs claim, and is allowed for.")
        if any(pair.differs for pair in self.pairs):
            notes.append(
                "! Beyond the noise and any claimed bias. "
                f"Chance marks anything in at most {FALSE_ALARMS:.1%} of comparisons."
            )
        return Table("Estimates", lines.labels, keys, values, notes)

    def _work_table(self) -> Table:
        lines = _Lines([pair for pair in self.pairs if pair.has_work])
        costs: Columns = {"cost A": [figures(row.cost, 2) for row in lines.firsts]}
        times: Columns = {"time A": [duration(self.time(row)) for row in lines.firsts]}
        for letter in (side.letter for side in self.sides[1:]):
            costs[f"cost {letter}/A"] = lines.column(
                letter, lambda pair: "! " * pair.is_dearer + _factor(pair.cost_ratio)
            )
            times[f"time {letter}/A"] = lines.column(letter, lambda pair: _factor(self.time_ratio(pair)))
        clock = "CPU time" if self.has_cpu_time else "wall time"
        notes = [
            f"Counted cost and {clock} of one run. Times are not tested, since they depend on the machine."
        ]
        if any(pair.is_dearer for pair in self.pairs):
            notes.append(f"! Higher by over {DEARER - 1:.0%}, and by more than the costs of runs vary.")
        keys = cell_columns(lines.firsts, self.swept)
        return Table("Work", lines.labels, keys, filled(costs | times), notes)


class _Lines:
    """These are the lines of a table: each is one quantity of one cell, with its pair in each later study."""

    def __init__(self, pairs: Sequence[Pair]) -> None:
        by_estimator = grouped(pairs, lambda pair: pair.first.estimator).values()
        ordered = (pair for own in by_estimator for pair in own)
        self._lines = list(grouped(ordered, lambda pair: (pair.cell, pair.quantity)).values())
        self.firsts = [line[0].first for line in self._lines]
        self.labels = [printable(row.estimator) for row in self.firsts]
        names = [printable(line[0].quantity) for line in self._lines]
        unnamed = (f"{row.bound} bound" if row.bound else "value" for row in self.firsts)
        self.quantities = [name or other for name, other in zip(names, unnamed, strict=True)] * any(names)

    def column(self, letter: str, text: Callable[[Pair], str]) -> list[str]:
        return [next((text(p) for p in line if p.side.letter == letter), MISSING) for line in self._lines]


def _mean(row: Row) -> str:
    return to_error(row.mean, row.stderr) if row.runs else "failed"


def _difference(pair: Pair) -> str:
    if pair.difference is None:
        return MISSING
    value, stderr = pair.difference
    if not (value and stderr):
        return figures(value)
    error = figures(stderr, 2)
    return f"{figures(value, 2) if 'e' in error else to_error(value, stderr)} ± {error}"


def _factor(factor: float | None) -> str:
    return f"{factor:.2f}" if factor and 0.1 <= factor < 10 else figures(factor, 2)


def _fact(manifest: Any, path: Sequence[str]) -> str:
    for key in path:
        manifest = manifest.get(key) if isinstance(manifest, dict) else None
    return MISSING if manifest is None else printable(spelt(manifest))


def _warnings(first: Side, side: Side) -> Iterator[str]:
    ours, theirs = first.cells, side.cells
    for owner, own, lacking, other in ((first, ours, side, theirs), (side, theirs, first, ours)):
        alone = [
            cell_name(cell.label, cell.epsilon, cell.sweep) for key, cell in own.items() if key not in other
        ]
        for key in (key for key in own if key in other):
            held, wanted = matched_quantities(own[key], other[key])
            alone += [name for name in held if name not in wanted]
        if names := list(dict.fromkeys(alone)):
            more = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
            listed = "; ".join(names[:_MOST_NAMES]) + more
            yield f"in {owner.letter} but not in {lacking.letter}, and so not compared: {listed}"
    before, after = ([str(line) for line in each.study.equations] for each in (first, side))
    if before and after and before != after:
        old, new = (
            next((line for line in a if line not in b), "") for a, b in ((before, after), (after, before))
        )
        yield f"the problems may differ: A has '{old}' where {side.letter} has '{new}'"
    for each in (first, side):
        runs = [run for key, cell in each.cells.items() if key in ours and key in theirs for run in cell.runs]
        if failed := sum(not run.ok for run in runs):
            yield f"{failed:,} of the {len(runs):,} runs of {each.letter} failed, and are left out"
    if (first.study.manifest.get("smoke") is True) != (side.study.manifest.get("smoke") is True):
        yield f"only one of A and {side.letter} is a smoke run, whose sizes were cut"
