"""Several studies' cells are matched, and each later study is tested against the first."""

import math
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from string import ascii_uppercase

from scipy.special import stdtrit

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.report.outputs import quantities
from vrcli.report.summary import Row, describe, grouped
from vrcli.report.uncertainty import FALSE_ALARMS, Mean, claimed_bias, differ
from vrcli.study.folder import StoredCell, StoredStudy, read_config, read_study
from vrcli.study.record import cell_name

DEARER = 1.1
"""A cost is clearly higher only above this factor, however certain a smaller rise is."""

# This is the spread of the log of a ratio of two runs' costs that is expected before any is seen. Runs that
# choose their own sizes differ by whole levels and doublings: auto, mlmc and smc showed 0.05 to 0.36.
# This is that of a sample that is doubled in half of the runs.
_CHOSEN_SIZES_SPREAD = math.log(2) / math.sqrt(2)
# With given sizes, or the very same samples, only the number of events and early stops can vary.
_GIVEN_SIZES_SPREAD = 0.01
# The expected spread counts as so many degrees of freedom, since a few costs often agree by chance.
# Resampled runs of those methods then raise no false alarm, and ten repetitions show a doubled cost.
_PRIOR_DEGREES = 10

CellKey = tuple[str, str, str]


@dataclass(frozen=True)
class Side:
    """This is one of the studies. `sized` has the labels whose number of paths its config gives."""

    letter: str
    folder: Path
    study: StoredStudy
    sized: frozenset[str]

    @classmethod
    def read(cls, letter: str, folder: Path) -> "Side":
        study, blocks = read_study(folder), read_config(folder).get("estimators")
        options = blocks.items() if isinstance(blocks, dict) else ()
        sized = (label for label, own in options if isinstance(own, dict) and own.get("paths"))
        return cls(letter, folder, study, frozenset(sized))

    @cached_property
    def cells(self) -> dict[CellKey, StoredCell]:
        return {_key(cell): cell for cell in self.study.cells}


@dataclass(frozen=True)
class Pair:
    """This is one quantity of one cell, in the first study and in a later one.

    The `quantity` is an output or a derivative, and is empty for a study's only output. A cell's work belongs
    to its first quantity, which `has_work`.
    """

    side: Side
    cell: CellKey
    quantity: str
    first: Row
    later: Row
    has_work: bool
    differs: bool = False
    is_dearer: bool = False

    @property
    def name(self) -> str:
        name = cell_name(self.first.estimator, self.first.epsilon, self.first.sweep)
        return f"{name}, {self.quantity}" if self.quantity else name

    @property
    def is_lost(self) -> bool:
        """This is true if the first study has an estimate, and every run of the later one failed."""
        return bool(self.first.runs) and not self.later.runs

    @property
    def difference(self) -> tuple[float, float] | None:
        """This is the later mean less the first, and its standard error if the studies are independent."""
        if not (self.first.runs and self.later.runs):
            return None
        first, later = Mean.of(self.first), Mean.of(self.later)
        return later.value - first.value, math.hypot(first.stderr, later.stderr)

    @property
    def claimed_bias(self) -> float:
        return claimed_bias(self.first) + claimed_bias(self.later)

    @property
    def cost_ratio(self) -> float | None:
        return ratio(self.first.cost, self.later.cost)


def ratio(first: float | None, later: float | None) -> float | None:
    return later / first if first and later else None


def read_sides(folders: Sequence[Path]) -> list[Side]:
    if not 2 <= len(folders) <= limits.COMPARED_STUDIES:
        cause = f"a comparison takes from 2 to {limits.COMPARED_STUDIES} studies, not {len(folders)}"
        raise ConfigError(cause, "The first is the one that the others are compared with.")
    return [Side.read(letter, folder) for letter, folder in zip(ascii_uppercase, folders, strict=False)]


def tested_pairs(sides: Sequence[Side]) -> list[Pair]:
    """Returns every pair with its verdicts. Together they raise a false alarm with a chance of FALSE_ALARMS.

    An estimate may have the bias that its runs claim. It is not allowed its ε, as between two estimators,
    because a change that moves one estimator by that much is what a comparison is there to find.
    """
    first, *others = sides
    pairs = [pair for side in others for pair in _pairs(first, side)]
    tests = len(pairs) + sum(pair.has_work for pair in pairs)
    costed = [pair for pair in pairs if pair.has_work and _log_ratios(pair)]
    dearer = {
        id(pair)
        for own in grouped(costed, lambda pair: (pair.side.letter, pair.first.estimator)).values()
        for pair in _dearer(own, first, FALSE_ALARMS / tests)
    }
    return [
        replace(
            pair, differs=differ(pair.first, pair.later, tests, claimed_bias), is_dearer=id(pair) in dearer
        )
        for pair in pairs
    ]


def _key(cell: StoredCell) -> CellKey:
    """Numbers are matched to twelve digits, so that 0.1^2 is 0.01."""
    return cell.label, f"{cell.epsilon or 0:.12g}", describe(dict(sorted(cell.sweep.items())))


def _pairs(first: Side, side: Side) -> list[Pair]:
    pairs, theirs = [], side.cells
    shared = {key: cell for key, cell in first.cells.items() if key in theirs}
    for key, cell in shared.items():
        before, after = matched_quantities(cell, theirs[key])
        common = [name for name in before if name in after]
        pairs += [Pair(side, key, name, before[name], after[name], name == common[0]) for name in common]
    if not pairs:
        cause = f"{first.folder} and {side.folder} have no {'output' if shared else 'cell'} in common"
        raise ConfigError(cause, _mismatch(first, side))
    if not any(pair.first.runs for pair in pairs):
        raise ConfigError(f"no run of {first.folder} finished in the cells that {side.folder} has too")
    return pairs


def matched_quantities(one: StoredCell, other: StoredCell) -> tuple[dict[str, Row], dict[str, Row]]:
    """An only output is stored without a name, and is taken to be the other study's first."""
    name = next((cell.outputs[0].name for cell in (one, other) if cell.outputs), "")
    return quantities(one, name), quantities(other, name)


def _mismatch(first: Side, side: Side) -> str:
    """Says in which part of a cell's name two studies have nothing in common."""
    for each in (first, side):
        if not each.cells:
            return f"{each.folder} has no runs yet."
    for position, what in enumerate(("estimators", "values of ε", "sweep points")):
        own, theirs = ([key[position] for key in each.cells] for each in (first, side))
        if not set(own) & set(theirs):
            return f"Their {what} are {_listed(own)} against {_listed(theirs)}."
    return "Cells are matched by label, ε and sweep point, and outputs by name."


def _listed(names: Sequence[str]) -> str:
    shown = ["none" if name in ("", "0") else name for name in dict.fromkeys(names)]
    return f"[{'; '.join(shown[:6])}{'; …' * (len(shown) > 6)}]"


def _log_ratios(pair: Pair) -> list[float]:
    """Runs are paired by repetition. That is valid for any seeds, and removes the noise that they share."""
    before = {run.repetition: run.cost for run in pair.first.runs}
    ratios = (ratio(before.get(run.repetition), run.cost) for run in pair.later.runs)
    return [math.log(each) for each in ratios if each and each > 0]


def _dearer(pairs: Sequence[Pair], first: Side, chance: float) -> Iterator[Pair]:
    """Yields those of one estimator's cells whose cost has risen, by a moderated t test (Smyth, 2004).

    The variance of a log ratio is pooled over the cells and shrunk to a prior, but no less than a cell's own.
    """
    samples = [_log_ratios(pair) for pair in pairs]
    variances = [statistics.variance(logs) if len(logs) > 1 else 0.0 for logs in samples]
    degrees = _PRIOR_DEGREES + sum(len(logs) - 1 for logs in samples)
    squares = sum((len(logs) - 1) * variance for logs, variance in zip(samples, variances, strict=True))
    for pair, logs, variance in zip(pairs, samples, variances, strict=True):
        prior = _GIVEN_SIZES_SPREAD if _has_steady_cost(pair, first) else _CHOSEN_SIZES_SPREAD
        pooled = (_PRIOR_DEGREES * prior**2 + squares) / degrees
        margin = -float(stdtrit(degrees, chance)) * math.sqrt(max(pooled, variance) / len(logs))
        if statistics.fmean(logs) > margin and (pair.cost_ratio or 0.0) > DEARER:
            yield pair


def _has_steady_cost(pair: Pair, first: Side) -> bool:
    """Returns whether no random choice of sizes can have made the two costs differ."""
    if all(
        before == after for before, after in zip(pair.first.estimates, pair.later.estimates, strict=False)
    ):
        return True
    chose_steps = any(run.bias for run in (*pair.first.runs, *pair.later.runs))
    return pair.first.estimator in first.sized & pair.side.sized and not chose_steps
