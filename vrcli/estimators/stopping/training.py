"""How large a policy to fit: a ladder of bases and training paths, climbed while the gap is too wide."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from vrcli import limits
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
FIRST_PATHS, _GROWTH = 2048, 3
USUAL_PATHS = 20_000
"""Training paths where neither they nor an accuracy to choose them by are given."""

_TOP_RUNG = 5
_BASIS_GROWTH = 1.5
_TRAINING_BUDGET = 1e12
_STALLED = 0.8
_MOST_REVEALING, _REVEALED = 1 << 16, 100


@compiling()
def family_for(basis: Basis, grid: ExerciseGrid, paths: int) -> Family:
    """The user's functions, or as many automatic ones as that many training paths can support."""
    if basis.is_piecewise:
        fix = "Use polynomial or custom, or auto, which has splines."
        raise ConfigError("the methods for `exercise` take no piecewise basis", fix, ("kind",))
    if basis.kind != "auto":
        return Family(basis.candidates(grid.problem)[0])
    model = grid.problem.model
    rung = max(math.floor(math.log(1.2 * paths / FIRST_PATHS, _GROWTH)), 0)
    size = round((8 + 4 * min(len(model.markov_state), 3)) * _BASIS_GROWTH ** min(rung, _TOP_RUNG))
    own = automatic(model, grid.classes, size)
    extra = Basis(kind="custom", functions=[1], extra=basis.extra).candidates(grid.problem)[0]
    return replace(own, functions=distinct(own.functions[:2], extra, own.functions))


def train(run: Run, grid: ExerciseGrid, basis: Basis, paths: int) -> Policy:
    if 8 * training_floats(grid, paths) > limits.MEMORY_BYTES:
        raise RunError(f"{paths:,} training paths on {grid.periods:,} dates do not fit in memory. Use fewer.")
    return fit_policy(run, grid, family_for(basis, grid, paths), paths)


def revealing_paths(run: Run, grid: ExerciseGrid) -> int:
    """Enough paths that many of them differ from the usual one, where hardly any is in the money."""
    width, paths, unusual = min(tile_width(grid.floats_per_path), FEWEST_OUTER), 0, 0
    while paths < FEWEST_OUTER or (unusual < _REVEALED and paths < _MOST_REVEALING):
        path = grid.walk(grid.chain.draw(run.stream.child("rarity"), paths, width))
        worth = grid.chain.value(path, slice(None, None, grid.steps))[1:, 0][grid.is_date[1:] > 0]
        paths, unusual = (
            paths + width,
            unusual + int((worth != np.median(worth, axis=1)[:, None]).any(0).sum()),
        )
    if 0 < unusual < _REVEALED / 10:
        run.warn(
            f"only {unusual} of {paths:,} pilot paths were in the money, so the error bar may be too narrow"
        )
    return paths


@dataclass(frozen=True)
class Trained:
    """A policy, the pilot that measured its duality gap, and what kept that from its target."""

    policy: Policy
    pilot: InnerPilot
    limit: str = ""

    @property
    def gap(self) -> float:
        return float(self.pilot.tally.mean[0])


def climb(run: Run, grid: ExerciseGrid, basis: Basis, outer: int, target: float) -> Trained:
    """The first policy whose duality gap, which bounds what it loses, is within `target`; else the best."""
    best: Trained | None = None
    rung = min(max(math.ceil(math.log(outer / FIRST_PATHS, _GROWTH)), 0), 2)
    while rung and not _fits(grid, rung):
        rung -= 1
    while True:
        meter = Meter()
        policy = train(run, grid, basis, FIRST_PATHS * _GROWTH**rung)
        cost, pilot = meter.cost, _measure(run.phase("rung", rung), policy, outer, target)
        now = Trained(policy, pilot)
        if now.gap <= target:
            return now
        if best and rung > 2 and now.gap - pilot.tally.stderr[0] > _STALLED * best.gap:
            best = min(best, now, key=lambda trained: trained.gap)
            return Trained(best.policy, best.pilot, "a larger fit no longer narrows it")
        best = now if best is None or now.gap < best.gap else best
        # A rung narrows the gap about threefold, and costs about seven times the one before.
        within_reach = [
            k
            for k in range(rung + 1, _TOP_RUNG + 1)
            if _fits(grid, k) and cost * 7 ** (k - rung) < _TRAINING_BUDGET
        ]
        if not within_reach:
            return Trained(best.policy, best.pilot, "the fit is as large as it is allowed to grow")
        rung = min(rung + min(max(int(math.log(now.gap / target, 5)), 1), 2), within_reach[-1])


def _fits(grid: ExerciseGrid, rung: int) -> bool:
    return 8 * training_floats(grid, FIRST_PATHS * _GROWTH**rung) < limits.MEMORY_BYTES / 4


def _measure(run: Run, policy: Policy, outer: int, target: float) -> InnerPilot:
    def tolerance(tally: Tally) -> float:
        """Inner noise may take what the policy leaves of the target, and a part of a gap that is over it."""
        gap, error = float(tally.mean[0]), float(tally.stderr[0])
        return math.inf if gap + error <= target else max(target / 2, gap / 3)

    pilot = enough_inner(run, functools.partial(Gap, policy), fewest_outer(policy, outer), tolerance, order=1)
    while pilot.tally.stderr[0] > max(pilot.tally.mean[0] / 6, target / 3):
        pilot.tally.extend(2 * pilot.tally.paths, run.workers)
    return pilot
