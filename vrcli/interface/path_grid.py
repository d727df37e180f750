"""This module records variables along paths, and finds a time grid on which their law is right."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vrcli import limits
from vrcli.adaptation.context import RunContext
from vrcli.adaptation.far_grid import far_factor
from vrcli.adaptation.local_error import local_error
from vrcli.adaptation.pilots import stable_grid
from vrcli.adaptation.retries import retrying_on_finer_grids
from vrcli.errors import ConfigError
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.meter import Meter
from vrcli.problem import Problem
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import SAME_TIME, TimeGrid, mandatory_times, merged, resolving_times
from vrcli.simulation.sampler import tile_width, tiles
from vrcli.symbolic.functions import Expr

# Unless the scheme is exact, a grid has at least this many steps.
_FEWEST_STEPS = 128
# A grid is compared with a far finer one on this many paths, at up to this many times.
_PILOT_PATHS, _PILOT_TIMES = 512, 32
# The far grid may move a mean or a spread by the sampling error of the paths that are asked for, or of this
# many if fewer are. So the tolerance is at most 1% of a standard deviation.
_FEWEST_JUDGED = 10_000
# A standard deviation counts as at least this share of the range of the mean, so that a variable without
# noise has a tolerance too.
_SMALLEST_SPREAD = 0.05
# A change is acted on if it is this many standard errors beyond the tolerance. Thousands are tested at once.
_SIGNIFICANT = 4
# Halving ends when the pilots have taken these counted operations, about a second.
_BUDGET = 1e10


@dataclass(frozen=True, eq=False)
class Recorder:
    """A recorder evaluates the `variables` along paths at the `times`, just after any event there."""

    problem: Problem
    dynamics: Dynamics
    variables: tuple[Expr, ...]
    times: Array

    def sample(self, grid: TimeGrid, stream: Stream, count: int) -> Array:
        """Returns the (variable, path, time) values of that many independent paths."""
        chain = Chain(self.problem, self.dynamics, grid.times)
        recorded = np.empty((len(self.variables), count, len(self.times)))
        for first, width, wanted in tiles(range(count), self.width(chain)):
            values = self.along(chain, chain.draw(stream, first, width))
            recorded[:, first : first + wanted.stop] = values[..., wanted].transpose(1, 2, 0)
        return recorded

    def width(self, chain: Chain) -> int:
        return tile_width(chain.floats_per_path + chain.steps * len(self.dynamics.state))

    def along(self, chain: Chain, noise: Sequence[Array]) -> Array:
        """Returns the (time, variable, path) values on this noise."""
        places = np.searchsorted(chain.times, self.times - 2 * SAME_TIME * chain.times[-1])
        with np.errstate(all="ignore"):
            path = chain.record(noise)
            require_finite(chain.value(path[-1]))  # this also raises the error of an event
            kernel = chain.kernel(self.variables, self.dynamics.state)
            return kernel(path[places], chain.parameters, chain.table[places])


def grid_through(problem: Problem, times: Array, steps: float, nodes: Array | None = None) -> TimeGrid:
    """Returns the grid of about that many steps through the times, and through every date."""
    grid = TimeGrid.through(merged(mandatory_times(problem) if nodes is None else nodes, times), steps)
    if grid.steps > 2 * limits.STEPS:
        raise ConfigError(f"these paths need more than the limit of {limits.STEPS:,} steps")
    return grid


def first_grid(run: RunContext, recorder: Recorder) -> TimeGrid:
    """Returns the coarsest grid through the recorder's times on which the scheme is stable."""
    problem = recorder.problem
    if recorder.dynamics.is_exact:
        return grid_through(problem, recorder.times, 1)
    steps = problem.horizon / stable_grid(run, recorder.dynamics).longest_step
    return grid_through(problem, recorder.times, max(steps, _FEWEST_STEPS), resolving_times(problem))


def chosen_grid(run: RunContext, recorder: Recorder, count: int) -> TimeGrid:
    """Halves the steps until a far finer grid moves no variable's mean or spread."""
    coarsest = first_grid(run, recorder)
    if recorder.dynamics.is_exact:
        return coarsest
    probe = replace(recorder, times=recorder.times[:: -math.ceil(len(recorder.times) / _PILOT_TIMES)][::-1])

    def attempt(refinement: int) -> TimeGrid:
        grid, meter = coarsest.refined(refinement), Meter()
        while _is_too_coarse(probe, grid, run.stream.child("halving"), max(count, _FEWEST_JUDGED)):
            if meter.cost > _BUDGET or 2 * far_factor(grid.steps) * grid.steps > limits.STEPS:
                run.warn(f"the law of the paths still changes at {grid.steps:,} steps; ask for more steps")
                break
            grid = grid.refined(2)
        return grid

    return retrying_on_finer_grids(attempt)


def _is_too_coarse(probe: Recorder, grid: TimeGrid, stream: Stream, judged: int) -> bool:
    """Compares the means and the mean absolute deviations of a grid and a far finer one, on coupled paths."""
    factor = far_factor(grid.steps)
    grids = (grid, grid.refined(factor))
    chains = tuple(Chain(probe.problem, probe.dynamics, each.times) for each in grids)
    if local_error(chains[0], factor, stream.child("local error")).stalls:
        return True
    coupled, parts = Coupled(chains, np.eye(2)), []
    for first, width, _ in tiles(range(_PILOT_PATHS), probe.width(chains[1])):
        noise = coupled.layout.draw(stream, first, width)
        parts.append([probe.along(chain, coupled.noise_for(k, noise)) for k, chain in enumerate(chains)])
    coarse, fine = np.concatenate(parts, axis=-1)
    with np.errstate(all="ignore"):
        centre = fine.mean(axis=-1, keepdims=True)
        spread = np.maximum(fine.std(axis=-1).max(axis=0), _SMALLEST_SPREAD * np.ptp(centre[..., 0], axis=0))
        spread = np.maximum(spread, _SMALLEST_SPREAD**2 * abs(centre[..., 0]).max(axis=0))
        changes = np.stack([fine - coarse, abs(fine - centre) - abs(coarse - centre)])
        beyond_noise = abs(changes.mean(axis=-1)) - _SIGNIFICANT * changes.std(axis=-1) / math.sqrt(
            _PILOT_PATHS
        )
        return bool((beyond_noise > spread / math.sqrt(judged)).any())
