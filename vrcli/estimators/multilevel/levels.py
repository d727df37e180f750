"""The levels of a multilevel estimator, and how many paths each is given (Giles, 2015)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vrcli.estimators.bias import SLOWEST_ORDER, Change, Decay, decay
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.extrapolation import level_weights
from vrcli.estimators.multilevel.diagnostics import Diagnosed, column, diagnostics, falling_rate
from vrcli.estimators.pilots import TRUSTED_STEPS, combined
from vrcli.estimators.run import BIAS_SHARE, Run
from vrcli.kernels import Array
from vrcli.simulation.coupling import AntitheticCoupling
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally

FIRST_LEVELS = 3
_FASTEST_VARIANCE_RATE = 4
_STAGES = (16, 4, 1)


@dataclass(eq=False)
class Levels:
    """Level 0 samples the value on `coarsest` steps; level l, the change from refining l − 1's grid.

    `earlier` and `alongside` hold changes measured elsewhere, on grids up to the coarsest and above it. They
    tell how the bias falls, and never enter the answer.
    """

    run: Run
    dynamics: Dynamics
    coarsest: int
    refinement: int
    sampling: Sampling
    first_paths: int
    earlier: list[Change] = field(default_factory=list)
    alongside: list[Change] = field(default_factory=list)
    reflected: bool = False
    tallies: list[Tally] = field(default_factory=list)

    def steps(self, level: int) -> int:
        return int(self.coarsest * self.refinement**level)

    def sampler(self, level: int) -> Sampler:
        """Two quantities: the level's correction, and the value on its fine grid."""
        fine = self.refinement
        rows = ({fine: 1.0, 1: -1.0}, {fine: 1.0}) if level else ({1: 1.0}, {1: 1.0})
        coupled = combined(self.run, self.dynamics, self.steps(max(level - 1, 0)), *rows)
        return AntitheticCoupling(coupled) if level and self.reflected else coupled

    def sample(self, level: int, sampler: Sampler | None = None, sampling: Sampling | None = None) -> Tally:
        stream = self.run.stream.child("level", self.steps(level), level > 0)
        tally = Tally(Diagnosed(sampler or self.sampler(level)), sampling or self.sampling, stream)
        return tally.extend(self.first_paths, self.run.workers)

    def deepen(self) -> None:
        self.tallies.append(self.sample(len(self.tallies)))

    def drop_coarsest_unless_it_pays(self) -> None:
        if len(self.tallies) <= FIRST_LEVELS:
            return
        base, first = self.tallies[:2]
        apart = sum(math.sqrt(tally.variance[0] * tally.cost_per_path) for tally in (base, first))
        if math.sqrt(first.variance[1] * base.cost_per_path * self.refinement) < apart:
            self.earlier.append(self.changes()[len(self.earlier)])
            self.coarsest *= self.refinement
            self.tallies[:2] = [self.sample(0)]

    def changes(self) -> list[Change]:
        own = [Change(float(tally.mean[0]), float(tally.stderr[0])) for tally in self.tallies[1:]]
        pooled = [change.pooled(other) for change, other in zip(own, self.alongside, strict=False)]
        return [*self.earlier, *pooled, *own[len(pooled) :]]

    def weights(self, depth: int) -> Array:
        return level_weights(len(self.tallies), depth, self.refinement, self.dynamics.weak_order)

    def first_trusted_change(self) -> int:
        """The coarsest grids can agree by accident, so there only a clear change counts."""
        below = math.log(TRUSTED_STEPS / self.coarsest, self.refinement) + len(self.earlier) - 1
        return next(k for k, change in enumerate(self.changes()) if change.is_clear or k > below - 1e-9)

    def decay(self, depth: int, level: int | None = None) -> Decay:
        """As seen from a level, by default the finest."""
        if self.dynamics.weak_order == math.inf:
            return Decay(0.0, math.inf)
        stop = None if level is None else len(self.earlier) + level
        changes = self.changes()[self.first_trusted_change() : stop]
        return decay(changes, self.refinement, self.dynamics.weak_order, depth)

    def variances(self) -> Array:
        """A chance small sample cannot take one below half of what the level before predicts."""
        seen = column(self.tallies, "path_variance")
        rate = falling_rate(seen, self.refinement) or SLOWEST_ORDER
        fall = 2 * self.refinement ** min(max(rate, SLOWEST_ORDER), _FASTEST_VARIANCE_RATE)
        floored = seen.copy()
        for level in range(2, len(seen)):
            floored[level] = max(seen[level], floored[level - 1] / fall)
        kept = np.divide(column(self.tallies, "variance"), seen, out=np.ones_like(seen), where=seen > 0)
        variances: Array = floored * kept
        return variances

    def converge(self, depths: Callable[[int], Sequence[int]], deepen: Callable[[], None]) -> Estimate:
        """Sample and deepen until the bias is within its share of ε, and the standard error within the rest.

        `depths(levels)` are the depths of extrapolation to choose from, the preferred first. Rough passes
        find the levels that are plainly needed before many paths are spent.
        """
        exact, target = self.dynamics.weak_order == math.inf, BIAS_SHARE * self.run.accuracy

        def best_depth() -> int:
            possible = (depth for depth in depths(len(self.tallies)) if depth < len(self.tallies))
            return min(possible, key=lambda depth: max(self.decay(depth).bias, target))

        def so_far() -> Estimate:
            return self.estimate(best_depth())

        while not self.tallies or not (exact or self.is_deep_enough_to_judge()):
            deepen()
        for slack in _STAGES:
            while True:
                depth = best_depth()
                stderr = self.run.stderr_beside(min(self.decay(depth).bias, target))
                self.fill(self.weights(depth), slack * stderr, stderr, so_far)
                if (bias := self.decay(depth).bias) <= slack * target:
                    if slack > 1 or math.hypot(bias, self.estimate(depth).stderr) <= self.run.accuracy:
                        break
                elif best_depth() == depth:
                    deepen()
        return self.estimate(depth)

    def is_deep_enough_to_judge(self, level: int | None = None) -> bool:
        level = len(self.tallies) - 1 if level is None else level
        return len(self.earlier) + level + 1 >= FIRST_LEVELS and self.steps(level) >= TRUSTED_STEPS

    def fill(
        self, weights: Array, stderr: float, final_stderr: float, so_far: Callable[[], Estimate]
    ) -> None:
        """Sample until Σ weights·means has this standard error, with N_l ∝ √(V_l/C_l)."""
        costs = column(self.tallies, "cost_per_path")
        low_discrepancy = np.array([tally.sampling.scramblings > 1 for tally in self.tallies])

        def shares() -> Array:
            variances = weights**2 * self.variances()
            wanted: Array = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum()
            return wanted

        def report() -> None:
            missing = np.maximum(shares() / final_stderr**2 - column(self.tallies, "paths"), 0)
            self.run.report(float(missing @ costs), so_far())

        while True:
            paths = column(self.tallies, "paths")
            errors = weights**2 * self.variances() / paths
            if errors.sum() <= stderr**2:
                return
            goals = 1.01 * shares() / stderr**2
            if low_discrepancy.any():
                # Sobol points gain on the square-root law as they double, so only the neediest level moves.
                level = int(np.argmax(errors / (paths * costs)))
                growth = 2 if low_discrepancy[level] else min(max(goals[level] / paths[level], 1.1), 2)
                goals = np.where(np.arange(len(paths)) == level, growth * paths, 0)
            for tally, goal in zip(self.tallies, goals, strict=True):
                if goal > tally.paths:
                    tally.remembering().extend(goal, self.run.workers, report if self.run.observer else None)

    def estimate(self, depth: int) -> Estimate:
        weights, paths = self.weights(depth), int(column(self.tallies, "paths").sum())
        errors = (weights * column(self.tallies, "stderr")) ** 2
        result = self.run.summary(self.tallies[0], bias=self.decay(depth).bias)
        if errors.any():
            shares = errors / errors.sum()
            freedom = 1 / (shares**2 / column(self.tallies, "degrees_of_freedom")).sum()
            skewness = float(np.sign(weights) * shares**1.5 @ column(self.tallies, "skewness"))
            shape: dict[str, Any] = {"degrees_of_freedom": float(freedom), "skewness": skewness}
            result = replace(result, stderr=math.sqrt(errors.sum()), warnings=(), **shape)
        steps = [self.steps(level) for level in range(len(self.tallies))]
        sizes = {
            "levels": len(steps),
            "refinement": self.refinement,
            "coarsest_steps": steps[0],
            "steps": steps[-1],
        }
        return replace(
            result,
            estimate=float(weights @ column(self.tallies, "mean")),
            variance=float(errors.sum() * paths),
            settings={**sizes, **result.settings, "paths": paths},
            details=diagnostics(self.tallies, steps, weights, self.refinement),
        )
