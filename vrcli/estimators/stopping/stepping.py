"""Steps between the dates, from how coupled refinements move the value of one fixed policy.

A policy that is nearly optimal on one grid is nearly so on the next, so its value moves as the price does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vrcli.estimators.bias import Change, decay
from vrcli.estimators.pilots import TRUSTED_STEPS, measured_change, refining, require_reachable, stable_steps
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.grid import ExerciseGrid
from vrcli.estimators.stopping.policy import Policy, Rollout
from vrcli.estimators.stopping.training import FIRST_PATHS, revealing_paths, train
from vrcli.kernels import Array
from vrcli.regression.basis import Basis
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.sampler import Layout
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally


@dataclass(frozen=True, eq=False)
class _Refinement:
    """What halving every step adds to the policy's worth."""

    coarse: Rollout
    fine: Rollout

    @cached_property
    def _coupled(self) -> Coupled:
        return Coupled((self.coarse.grid.chain, self.fine.grid.chain), np.array([[-1.0, 1.0]]))

    @property
    def layout(self) -> Layout:
        return self._coupled.layout

    @property
    def floats_per_path(self) -> int:
        return self.fine.floats_per_path

    def __call__(self, noise: Sequence[Array]) -> Array:
        return self.fine(self._coupled.noise_for(1, noise)) - self.coarse(self._coupled.noise_for(0, noise))


def with_small_bias(run: Run, grid: ExerciseGrid, target: float) -> tuple[ExerciseGrid, float]:
    """The coarsest refinement of the grid whose bias is at most `target`, and that bias."""
    if grid.dynamics.weak_order == math.inf:
        return grid, 0.0
    longest = float(np.diff(grid.nodes).max()) / run.problem.horizon

    def starting_from(steps: int) -> tuple[ExerciseGrid, float]:
        start = replace(grid, steps=steps)
        trusted = replace(grid, steps=max(steps, math.ceil(TRUSTED_STEPS * longest)))
        return _refine(run, train(run, trusted, Basis(), 2 * FIRST_PATHS), start, target, trusted.steps)

    return refining(math.ceil(stable_steps(run, grid.dynamics) * longest - 1e-9), starting_from)


def _refine(
    run: Run, policy: Policy, grid: ExerciseGrid, target: float, trusted: int
) -> tuple[ExerciseGrid, float]:
    order, fewest = grid.dynamics.weak_order, 4 * revealing_paths(run, grid)
    resolution = target * (2 ** min(order, 1) - 1) / 3
    grids, changes = [grid], list[Change]()
    while True:
        grids.append(_with_steps(grid, 2 * grids[-1].steps))
        sampler = _Refinement(Rollout(policy, grids[-2]), Rollout(policy, grids[-1]))
        tally = Tally(sampler, Sampling(), run.stream.child("bias", len(changes)))
        changes.append(measured_change(run, tally, fewest, resolution))
        if len(changes) < 2 or grids[-1].steps < trusted:
            continue
        falling = decay(changes, 2, order)
        for k, coarser in enumerate(grids):
            seen = abs(sum(change.mean for change in changes[k:]))
            if (bias := seen + math.hypot(*(c.stderr for c in changes[k:])) + falling.bias) <= target:
                return coarser, bias
        further = falling.refinements_until(target)
        if changes[-2].is_clear and further <= (3 if changes[-1].is_clear else 1):
            finer = _with_steps(grid, math.ceil(grids[-1].steps * 2**further))
            return finer, falling.bias / falling.factor ** math.log2(finer.steps / grids[-1].steps)


def _with_steps(grid: ExerciseGrid, steps: int) -> ExerciseGrid:
    require_reachable(steps * grid.periods)
    return replace(grid, steps=steps)
