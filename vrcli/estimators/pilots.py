"""Pilot runs that choose a time grid: where the scheme is stable, and where its bias is small enough."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from vrcli import limits
from vrcli.errors import NonFiniteError, RunError
from vrcli.estimators.bias import Change, decay
from vrcli.estimators.run import FEWEST_PATHS, Run
from vrcli.estimators.timing import aligned_multiple, resolving_steps
from vrcli.kernels import LANES, Array
from vrcli.meter import Meter
from vrcli.simulation.chain import Chain
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampler import tile_width
from vrcli.simulation.sampling import Sobol
from vrcli.simulation.tally import Tally
from vrcli.symbolic.algebra import depends

Result = TypeVar("Result")
Combination = Mapping[int, float]
"""Weights of the grids that an estimator combines, by their multiple of the coarsest one's steps."""

TRUSTED_STEPS = 8
"""Coarser grids can agree with each other by accident."""

_REFERENCE_STEPS = 64
_FINEST_PROBE = 1 << 16
_SCALE_TOLERANCE = 4.0
_EFFECTIVE_PATHS = 20
_TAIL_BUDGET, _RARE_EVENT_BUDGET = 3e8, 4e9
_RETRIES = 4


@dataclass(frozen=True)
class Survey:
    """The coarsest grid from which on the scheme is stable, and how many paths show the value's spread."""

    steps: int
    paths: int

    @property
    def is_rare(self) -> bool:
        return self.paths > FEWEST_PATHS


def survey(run: Run, dynamics: Dynamics) -> Survey:
    steps = stable_steps(run, dynamics)
    return Survey(steps, revealing_paths(run, dynamics, steps))


def stable_steps(run: Run, dynamics: Dynamics) -> int:
    """Refine until two grids give states of one size, then go back as far as that size holds."""
    if dynamics.weak_order == math.inf:
        return TimeGrid.uniform(run.problem, 1).steps
    steps = resolving_steps(run)
    if dynamics.scheme.weak_order == math.inf:
        return steps
    scales: dict[int, Array] = {}
    while steps <= _FINEST_PROBE or len(scales) < 2:
        chain = Chain.uniform(run.problem, dynamics, steps)
        path = chain.record(chain.draw(run.stream.child("stability"), 0, LANES))
        scales[steps] = finest = abs(path[:, : len(run.problem.initial)]).max(axis=0).mean(axis=-1)
        if steps >= _REFERENCE_STEPS and np.isfinite(finest).all():
            coarser = steps
            while coarser // 2 in scales and (scales[coarser // 2] / _SCALE_TOLERANCE <= finest).all():
                coarser //= 2
            # States that grow from one grid to the next have not settled either.
            if coarser < steps and finest.max() / _SCALE_TOLERANCE <= scales[steps // 2].max():
                return coarser
        steps *= 2
    raise NonFiniteError(max(int((~np.isfinite(path[-1])).any(axis=0).sum()), 1), LANES)


def revealing_paths(run: Run, dynamics: Dynamics, steps: int) -> int:
    """Enough paths that the variance rests on many of them, not on none or on one rare event."""
    if not (model := run.problem.model).noises or not depends(dynamics.value, dynamics.state):
        return FEWEST_PATHS
    probed = steps if dynamics.weak_order == math.inf else max(steps, TRUSTED_STEPS)
    chain, stream = Chain.uniform(run.problem, dynamics, probed), run.stream.child("rarity")
    meter, widest = Meter(), tile_width(chain.floats_per_path)
    centre, paths, squares, fourths = None, 0, 0.0, 0.0
    with np.errstate(all="ignore"):
        while True:
            width = min(max(paths, FEWEST_PATHS), widest)
            values = chain(chain.draw(stream, paths, width))[0]
            centre = np.median(values) if centre is None else centre
            deviations = (values - centre) ** 2
            paths += width
            squares += deviations.sum()
            fourths += deviations @ deviations
            effective = float(squares**2 / fourths) if fourths else 0.0
            if not effective < _EFFECTIVE_PATHS or (model.has_smooth_payoff and not squares):
                break
            unseen = not model.has_smooth_payoff and effective < _EFFECTIVE_PATHS / 4
            if meter.cost > (_RARE_EVENT_BUDGET if unseen else _TAIL_BUDGET):
                if 0 < effective < _EFFECTIVE_PATHS / 4:
                    run.warn(
                        f"a handful of {paths:,} pilot paths carry nearly all the variance (a rare event or "
                        "a heavy tail), so the error bar may be too narrow"
                    )
                break
    return max(1 << (paths - 1).bit_length(), FEWEST_PATHS)


def refining(steps: int, attempt: Callable[[int], Result]) -> Result:
    """attempt(steps), on a grid twice as fine each time that rare paths turn out to overflow."""
    for _ in range(_RETRIES):
        try:
            return attempt(steps)
        except NonFiniteError:
            steps *= 2
    return attempt(steps)


def require_reachable(steps: int) -> None:
    if steps > limits.STEPS:
        raise RunError(
            f"the bias needs more than the limit of {limits.STEPS:,} steps. "
            "Ask for less accuracy, or use a scheme of higher order."
        )


def measured_change(run: Run, tally: Tally, paths: int, resolution: float) -> Change:
    """Sample until the mean is known to an eighth of itself, or to the resolution."""
    tally.extend(paths, run.workers)
    while tally.stderr[0] > max(abs(tally.mean[0]) / 8, resolution):
        run.report(tally.paths * tally.cost_per_path)
        tally.extend(2 * tally.paths, run.workers)
    return Change(float(tally.mean[0]), float(tally.stderr[0]))


def combined(run: Run, dynamics: Dynamics, steps: int, *rows: Combination) -> Coupled:
    """A sampler with one quantity for each combination, on grids that are multiples of `steps`."""
    multiples = sorted(set().union(*rows))
    require_reachable(steps * multiples[-1])
    chains = tuple(Chain.uniform(run.problem, dynamics, steps * multiple) for multiple in multiples)
    return Coupled(chains, np.array([[row.get(multiple, 0.0) for multiple in multiples] for row in rows]))


def steps_for_bias(
    run: Run, dynamics: Dynamics, start: Survey, target: float, weights: Combination, order: float
) -> tuple[int, float]:
    """Steps at which the combination's bias is at most `target`, and that bias, from coupled refinements."""
    if order == math.inf:
        return start.steps, 0.0
    difference = {2 * k: weight for k, weight in weights.items()}
    difference |= {k: difference.get(k, 0.0) - weight for k, weight in weights.items()}
    resolution = target * (2 ** min((order + min(order, 1)) / 2, 2.5) - 1) / 2.5
    changes: list[Change] = []
    steps, multiple = start.steps, aligned_multiple(run)
    while True:
        tally = Tally(combined(run, dynamics, steps, difference), Sobol(), run.stream.child("bias", steps))
        changes.append(measured_change(run, tally, start.paths, resolution))
        steps *= 2
        if len(changes) < 2 or steps * max(weights) < TRUSTED_STEPS:
            continue
        falling = decay(changes, 2, order)
        further = max(falling.refinements_until(target), -0.5)
        reach = math.inf if falling.factor > 2 ** (0.85 * order) else 2
        if further <= 0 or (further <= reach and _has_settled(changes, order)):
            chosen = multiple * math.ceil(steps * 2**further / multiple)
            if chosen * max(weights) <= limits.STEPS:
                return chosen, falling.bias / falling.factor ** math.log2(chosen / steps)


def _has_settled(changes: Sequence[Change], order: float) -> bool:
    """Whether the last three changes are clear, of one sign, and fall at one rate."""
    recent = changes[-3:]
    if len(recent) < 3 or not all(change.is_clear and change.mean * recent[0].mean > 0 for change in recent):
        return False
    first, second = (math.log2(a.mean / b.mean) for a, b in itertools.pairwise(recent))
    return min(first, second) > 0.35 and abs(min(first, order) - min(second, order)) < 0.3
