"""Pilot runs that choose a time grid: where the scheme is stable, and where its bias is small enough."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from vrcli import limits
from vrcli.errors import NonFiniteError, RunError
from vrcli.estimators.run import FEWEST_PATHS, Run
from vrcli.kernels import LANES, Array
from vrcli.meter import Meter
from vrcli.simulation.chain import Chain
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import tile_width
from vrcli.simulation.sampling import Sobol
from vrcli.simulation.tally import Tally

Result = TypeVar("Result")
Combination = Mapping[int, float]
"""Weights of the grids that an estimator combines, by their multiple of the coarsest one's steps."""

_REFERENCE_STEPS = 64
_FINEST_PROBE = 1 << 16
_SCALE_TOLERANCE = 4.0
_EFFECTIVE_PATHS = 20
_RARITY_BUDGETS = (3e8, 3e10)
_RETRIES = 4
_TRUSTED_STEPS = 8


@dataclass(frozen=True)
class Survey:
    """The coarsest grid from which on the scheme is stable, and how many paths show the value's spread."""

    steps: int
    paths: int

    @property
    def is_rare(self) -> bool:
        return self.paths > FEWEST_PATHS


def survey(run: Run, dynamics: Dynamics) -> Survey:
    steps = run.problem.model.grid_multiple
    if dynamics.scheme.weak_order < math.inf:
        steps = _stable_steps(run.phase("stability"), dynamics)
    probed = steps if dynamics.weak_order == math.inf else max(steps, _TRUSTED_STEPS)
    return Survey(steps, _revealing_paths(run.phase("rarity"), Chain.uniform(run.problem, dynamics, probed)))


def _stable_steps(run: Run, dynamics: Dynamics) -> int:
    """Refine until two grids give states of one size, then go back as far as that size holds."""
    grids, scales = [], []
    steps = run.problem.model.grid_multiple
    while steps <= max(_FINEST_PROBE, 4 * run.problem.model.grid_multiple):
        chain = Chain.uniform(run.problem, dynamics, steps)
        path = chain.record(chain.draw(run.stream, 0, LANES))
        grids.append(steps)
        scales.append(abs(path[:, : len(run.problem.initial)]).max(axis=0).mean(axis=-1))
        if steps >= _REFERENCE_STEPS and len(scales) > 1 and _no_larger(scales[-2], scales[-1]):
            stable = itertools.takewhile(
                lambda pair: _no_larger(pair[1], scales[-1]), reversed(list(zip(grids, scales, strict=True)))
            )
            return int([grid for grid, _ in stable][-1])
        steps *= 2
    raise NonFiniteError(max(int((~np.isfinite(path[-1])).any(axis=0).sum()), 1), LANES)


def _no_larger(scale: Array, reference: Array) -> bool:
    """Whether `scale` is within a small factor of a finite reference, and that of it."""
    with np.errstate(all="ignore"):
        settled = reference.max() <= _SCALE_TOLERANCE * scale.max() or not scale.any()
        return bool(
            np.isfinite(reference).all() and settled and (scale <= _SCALE_TOLERANCE * reference).all()
        )


def _revealing_paths(run: Run, chain: Chain) -> int:
    """Enough paths that the variance rests on many of them, not on none or on one rare event."""
    model = run.problem.model
    if not model.noises or chain.dynamics.value.free_symbols.isdisjoint(chain.dynamics.state):
        return FEWEST_PATHS
    meter, width = Meter(), min(tile_width(chain.floats_per_path), FEWEST_PATHS)
    paths, centre, squares, fourths = 0, math.nan, 0.0, 0.0
    while True:
        values = chain(chain.draw(run.stream, paths, width))[0]
        centre = values.mean() if not paths and np.ptp(values) else values[0] if not paths else centre
        with np.errstate(all="ignore"):
            deviations = (values - centre) ** 2
            paths, squares, fourths = (
                paths + width,
                squares + deviations.sum(),
                fourths + deviations @ deviations,
            )
        effective = float(squares**2 / fourths) if fourths else 0.0
        budget = _RARITY_BUDGETS[not model.has_smooth_payoff and effective < _EFFECTIVE_PATHS / 4]
        if not effective < _EFFECTIVE_PATHS or meter.cost > budget:
            return max(1 << (paths - 1).bit_length(), FEWEST_PATHS)


def refining(steps: int, attempt: Callable[[int], Result]) -> Result:
    """attempt(steps), on a grid twice as fine each time that rare paths turn out to overflow."""
    for _ in range(_RETRIES):
        try:
            return attempt(steps)
        except NonFiniteError:
            steps *= 2
    return attempt(steps)


def combined(run: Run, dynamics: Dynamics, steps: int, *rows: Combination) -> Coupled:
    """A sampler with one quantity for each combination, on grids that are multiples of `steps`."""
    multiples = sorted(set().union(*rows))
    if steps * multiples[-1] > limits.STEPS:
        raise RunError(
            f"the bias needs more than the limit of {limits.STEPS:,} steps. "
            "Ask for less accuracy, or use a scheme of higher order."
        )
    chains = tuple(Chain.uniform(run.problem, dynamics, steps * multiple) for multiple in multiples)
    return Coupled(chains, np.array([[row.get(multiple, 0.0) for multiple in multiples] for row in rows]))


@dataclass(frozen=True)
class Change:
    """How much halving the step moves the mean."""

    mean: float
    stderr: float

    @property
    def is_clear(self) -> bool:
        return abs(self.mean) > 3 * self.stderr

    @property
    def bound(self) -> float:
        return abs(self.mean) + self.stderr


def observed_order(changes: Sequence[Change], order: float) -> float:
    """The rate at which the last two changes fall, never above the theory's nor below ½."""
    before, last = changes[-2:]
    if not before.is_clear or not last.mean:
        return min(order, 1.0)
    return min(max(math.log2(abs(before.mean) / max(abs(last.mean), last.stderr)), 0.5), order)


def remaining_bias(changes: Sequence[Change], order: float) -> float:
    """The sum of the changes still to come. The one before last guards against a chance zero."""
    last = max(changes[-1].bound, abs(changes[-2].mean) / 2**order)
    return float(last / (2 ** observed_order(changes, order) - 1))


def steps_for_bias(
    run: Run, dynamics: Dynamics, start: Survey, target: float, weights: Combination, order: float
) -> tuple[int, float]:
    """Steps at which the combination's bias is at most `target`, and that bias, from coupled refinements."""
    if order == math.inf:
        return start.steps, 0.0
    difference = {
        k: weights.get(k // 2, 0.0) * (k % 2 == 0) - weights.get(k, 0.0)
        for k in {*weights, *(2 * k for k in weights)}
    }
    changes: list[Change] = []
    steps = start.steps
    while True:
        tally = Tally(combined(run, dynamics, steps, difference), Sobol(), run.stream.child("bias", steps))
        tally.extend(start.paths, run.workers)
        while tally.stderr[0] > max(abs(tally.mean[0]) / 10, target * min(2**order - 1, 1) / 4):
            run.report(tally.paths * tally.cost_per_path)
            tally.extend(2 * tally.paths, run.workers)
        changes.append(Change(float(tally.mean[0]), float(tally.stderr[0])))
        steps *= 2
        if len(changes) < 2 or steps * max(weights) < _TRUSTED_STEPS:
            continue
        bias, rate = remaining_bias(changes, order), observed_order(changes, order)
        needed = steps * (bias / target) ** (1 / (rate if bias > target else order))
        if bias <= target or (_has_settled(changes, order) and (rate > 0.85 * order or needed <= 4 * steps)):
            multiple = run.problem.model.grid_multiple
            chosen = multiple * math.ceil(max(needed, steps / 2) / multiple)
            if chosen * max(weights) <= limits.STEPS:
                return chosen, bias * (steps / chosen) ** (rate if bias > target else order)


def _has_settled(changes: Sequence[Change], order: float) -> bool:
    """Whether the last three changes are clear, of one sign, and fall at one rate."""
    recent = changes[-3:]
    if len(recent) < 3 or not all(change.is_clear and change.mean * recent[0].mean > 0 for change in recent):
        return False
    first, second = (math.log2(a.mean / b.mean) for a, b in itertools.pairwise(recent))
    return min(first, second) > 0.35 and abs(min(first, order) - min(second, order)) < 0.3
