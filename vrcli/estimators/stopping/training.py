"""A policy is fitted again and again, each time larger, until its duality gap is small.

A fit of size k = 0, 1, … has 2048·3^k training paths, and 1.5^k times as many basis functions as the first.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from vrcli import limits
from vrcli.adaptation.growth import Term, resolve
from vrcli.errors import ConfigError, RunError
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.fit import fit_policy, training_floats
from vrcli.estimators.stopping.functions import automatic
from vrcli.estimators.stopping.gap import Gap, fewest_outer
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.estimators.stopping.inner import InnerPilot, enough_inner
from vrcli.estimators.stopping.policy import Policy
from vrcli.meter import Meter, compiling
from vrcli.regression.basis import Basis
from vrcli.regression.functions import Family, distinct
from vrcli.simulation.sampler import tile_width
from vrcli.simulation.tally import Tally

FEWEST_OUTER = 512
"""An upper bound takes at least this many outer paths, each of which is a great deal of work."""
LOWER_PER_OUTER = 4
"""A lower bound's paths are cheap, so its first sample has this many for each outer path."""
FIRST_PATHS = 2048
"""The smallest fit, which is of size 0, has this many training paths."""
USUAL_PATHS = 20_000
"""These are the training paths where neither they nor an accuracy to choose them by are given."""

# Each larger size of fit has this many times the paths and the basis functions. The functions grow more
# slowly than the square root of the paths, so the noise of the fit falls with its error of approximation.
_PATHS_GROWTH, _BASIS_GROWTH = 3, 1.5
# A size then costs about 3·1.5² times the one before.
_COST_GROWTH = 7
# It narrows the gap at best by this factor.
_GAP_FALL = 5
# The largest size has half a million paths and about 150 functions.
_LARGEST_SIZE = 5
# The search moves by at most this many sizes, starts no higher, and is not judged to have stalled below it.
_LONGEST_MOVE = 2
# A fit may take this many counted operations, which is a minute or two on one core.
_TRAINING_BUDGET = 1e12
# A larger fit that leaves more than this share of the gap has stalled.
_STALLED = 0.8
# Paths within this factor of a size's count as that size, as USUAL_PATHS does.
_NEARLY = 1.2
# The first sample has this many paths in the money, which gives a variance to about 20%. Fewer than a tenth
# of them draws a warning.
_IN_THE_MONEY = 100
# The search for them ends at this many paths in all.
_MOST_OUTER = 1 << 16
# A gap is measured to this share of itself, or to the second share of its target.
_GAP_PRECISION, _TARGET_PRECISION = 1 / 6, 1 / 3


@compiling()
def family_for(basis: Basis, grid: ExerciseGrid, paths: int) -> Family:
    """Returns the user's functions, or as many automatic ones as that many training paths can support."""
    if basis.is_piecewise:
        fix = "Use polynomial or custom, or auto, which has splines."
        raise ConfigError("the methods for `exercise` take no piecewise basis", fix, ("kind",))
    if basis.kind != "auto":
        return Family(basis.candidates(grid.problem)[0])
    model = grid.problem.model
    size = max(math.floor(math.log(_NEARLY * paths / FIRST_PATHS, _PATHS_GROWTH)), 0)
    # The smallest basis has 12 functions of one state, 16 of two, and 20 of more.
    functions = round((8 + 4 * min(len(model.markov_state), 3)) * _BASIS_GROWTH ** min(size, _LARGEST_SIZE))
    own = automatic(model, grid.classes, functions)
    extra = Basis(kind="custom", functions=[1], extra=basis.extra).candidates(grid.problem)[0]
    return replace(own, functions=distinct(own.functions[:2], extra, own.functions))


def train(run: Run, grid: ExerciseGrid, basis: Basis, paths: int) -> Policy:
    if 8 * training_floats(grid, paths) > limits.MEMORY_BYTES:
        raise RunError(f"{paths:,} training paths on {grid.periods:,} dates do not fit in memory. Use fewer.")
    return fit_policy(run, grid, family_for(basis, grid, paths), paths)


def first_outer_paths(run: Run, grid: ExerciseGrid) -> int:
    """Returns enough paths that many of them differ from the usual one, even if few are in the money."""
    width, paths, unusual = min(tile_width(grid.floats_per_path), FEWEST_OUTER), 0, 0
    is_later_date = (grid.is_date > 0) & (grid.nodes > 0)
    while paths < FEWEST_OUTER or (unusual < _IN_THE_MONEY and paths < _MOST_OUTER):
        path = grid.walk(grid.chain.draw(run.stream.child("rarity"), paths, width))
        cash_flows = grid.chain.value(path, slice(None, None, grid.steps))[is_later_date, 0]
        paths += width
        unusual += int((cash_flows != np.median(cash_flows, axis=1, keepdims=True)).any(axis=0).sum())
    if 0 < unusual < _IN_THE_MONEY / 10:
        run.warn(
            f"only {unusual} of {paths:,} pilot paths were in the money, so the error bar may be too narrow"
        )
    return paths


@dataclass(frozen=True)
class Trained:
    """A policy comes with the pilot that measured its duality gap.

    `limit` says what kept the gap from its target, if anything did.
    """

    policy: Policy
    pilot: InnerPilot
    limit: str = ""

    @property
    def gap(self) -> float:
        return float(self.pilot.tally["gap"].mean[0])

    @property
    def gap_stderr(self) -> float:
        return float(self.pilot.tally["gap"].stderr[0])


def train_to_gap(run: Run, grid: ExerciseGrid, basis: Basis, outer: int, share: float) -> Trained:
    """Returns the first policy whose duality gap is within share·ε, or else the one with the least gap.

    The gap bounds how far the policy's value falls short of the price.
    """
    target, best = share * run.accuracy, None
    size = min(max(math.ceil(math.log(outer / FIRST_PATHS, _PATHS_GROWTH)), 0), _LONGEST_MOVE)
    while size and not _fits_in_memory(grid, size):
        size -= 1
    while True:
        meter = Meter()
        policy = train(run, grid, basis, _paths_of(size))
        cost = meter.cost
        latest = Trained(policy, _measured_gap(run.phase("size", size), policy, outer, target))
        if latest.gap <= target:
            return latest
        has_stalled = best and size > _LONGEST_MOVE and latest.gap - latest.gap_stderr > _STALLED * best.gap
        if best is None or latest.gap < best.gap:
            best = latest
        if has_stalled:
            return replace(best, limit="a larger fit no longer narrows it")
        affordable = [
            larger
            for larger in range(size + 1, _LARGEST_SIZE + 1)
            if _fits_in_memory(grid, larger) and cost * _COST_GROWTH ** (larger - size) < _TRAINING_BUDGET
        ]
        if not affordable:
            return replace(best, limit="the fit is as large as it is allowed to grow")
        move = min(max(int(math.log(latest.gap / target, _GAP_FALL)), 1), _LONGEST_MOVE)
        size = min(size + move, max(affordable))


def _paths_of(size: int) -> int:
    return int(FIRST_PATHS * _PATHS_GROWTH**size)


def _fits_in_memory(grid: ExerciseGrid, size: int) -> bool:
    """Returns whether the fit takes under a quarter of the limit, as nobody has asked for its size."""
    return 8 * training_floats(grid, _paths_of(size)) < limits.MEMORY_BYTES / 4


def _measured_gap(run: Run, policy: Policy, outer: int, target: float) -> InnerPilot:
    def tolerance(tally: Tally) -> float:
        """Returns the inner bias to allow: any while the gap is on target, and else a third of the gap.

        It is never less than half of the target.
        """
        gap, error = float(tally["gap"].mean[0]), float(tally["gap"].stderr[0])
        return math.inf if gap + error <= target else max(target / 2, gap / 3)

    pilot = enough_inner(run, functools.partial(Gap, policy), fewest_outer(policy, outer), tolerance, order=1)
    resolve(run, Term(pilot.tally, "gap"), _GAP_PRECISION, lambda: _TARGET_PRECISION * target)
    return pilot
