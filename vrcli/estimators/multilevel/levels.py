"""The levels of a multilevel estimator: their samples, diagnostics and optimal sizes (Giles, 2015)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vrcli.estimators.estimate import Estimate
from vrcli.estimators.pilots import Change, combined
from vrcli.estimators.run import Run, unseen_event
from vrcli.kernels import Array, compile_kernel
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Layout, Sampler
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally
from vrcli.symbolic.functions import internals

_CHANGE, _FINE = internals("level", 2)
_SLOWEST_RATE = 0.5


@dataclass(frozen=True, eq=False)
class _Diagnosed:
    """A level's correction and its fine value, then the correction's powers, for its kurtosis."""

    level: Sampler

    @property
    def layout(self) -> Layout:
        return self.level.layout

    @property
    def floats_per_path(self) -> int:
        return self.level.floats_per_path + 5

    def __call__(self, noise: Sequence[Array]) -> Array:
        powers = (_CHANGE, _FINE, _CHANGE**2, _CHANGE**3, _CHANGE**4)
        return compile_kernel(powers, ((_CHANGE, _FINE),))(self.level(noise))


class Levels:
    """Level 0 samples the value on `coarsest` steps; level l, the change from refining l − 1's grid."""

    def __init__(
        self, run: Run, dynamics: Dynamics, coarsest: int, refinement: int, sampling: Sampling
    ) -> None:
        self.run = run
        self.dynamics = dynamics
        self.coarsest = coarsest
        self.refinement = refinement
        self.sampling = sampling
        self.tallies: list[Tally] = []

    def __len__(self) -> int:
        return len(self.tallies)

    def steps(self, level: int) -> int:
        return int(self.coarsest * self.refinement**level)

    def add(self, paths: int) -> None:
        level, fine = len(self), self.refinement
        rows = ({fine: 1.0, 1: -1.0}, {fine: 1.0}) if level else ({1: 1.0}, {1: 1.0})
        sampler = _Diagnosed(combined(self.run, self.dynamics, self.steps(max(level - 1, 0)), *rows))
        self.tallies.append(Tally(sampler, self.sampling, self.run.stream.child("level", level)))
        self.tallies[-1].extend(paths, self.run.workers)

    def column(self, statistic: str) -> Array:
        return np.array([np.ravel(getattr(tally, statistic))[0] for tally in self.tallies], float)

    def rate(self, values: Array) -> float | None:
        """p in values ∝ steps^−p over the finest three corrections."""
        values = abs(values[1:][-3:])
        if len(values) < 2 or not values.all():
            return None
        return -float(np.polyfit(np.arange(len(values)), np.log(values), 1)[0]) / math.log(self.refinement)

    def floored(self, values: Array, fastest: float) -> tuple[Array, float]:
        """Sizes that a chance small sample cannot take below half of what the level before predicts."""
        fitted = self.rate(values)
        rate = min(max(_SLOWEST_RATE if fitted is None else fitted, _SLOWEST_RATE), fastest)
        sizes = abs(values)
        for level in range(2, len(sizes)):
            sizes[level] = max(sizes[level], sizes[level - 1] / (2 * self.refinement**rate))
        return sizes, rate

    def changes(self) -> list[Change]:
        return [Change(float(tally.mean[0]), float(tally.stderr[0])) for tally in self.tallies[1:]]

    def fill(self, weights: Array, stderr: float, so_far: Callable[[], Estimate]) -> None:
        """Sample until Σ weights·means has this standard error, at the least counted cost."""
        while True:
            paths, costs = self.column("paths"), self.column("cost_per_path")
            variances = weights**2 * self.floored(self.column("variance"), fastest=3)[0]
            if (variances / paths).sum() <= stderr**2:
                return
            wanted = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / stderr**2
            goals = np.maximum(1.01 * wanted, paths)
            if self.sampling.scramblings > 1:
                # Sobol points gain on the square-root law, so double only where that buys the most.
                best = np.argmax(variances / (paths**2 * costs))
                goals = np.where(np.arange(len(self)) == best, 2 * paths, paths)
            remaining = np.maximum(wanted, goals)

            def report(remaining: Array = remaining, costs: Array = costs) -> None:
                self.run.report(float(np.maximum(remaining - self.column("paths"), 0) @ costs), so_far())

            for tally, goal in zip(self.tallies, goals, strict=True):
                tally.extend(goal, self.run.workers, report if self.run.observer else None)

    def estimate(self, weights: Array, bias: float) -> Estimate:
        errors, paths = (weights * self.column("stderr")) ** 2, self.column("paths")
        freedom = self.column("degrees_of_freedom")
        result = self.run.summary(self.tallies[0])
        unseen = not errors.any() and result.warnings
        return Estimate(
            float(weights @ self.column("mean")),
            result.stderr if unseen else math.sqrt(errors.sum()),
            float(errors.sum() * paths.sum()),
            bias,
            settings={
                "levels": len(self),
                "refinement": self.refinement,
                "coarsest_steps": self.coarsest,
                "steps": self.steps(len(self) - 1),
                "paths": int(paths.sum()),
                "sampling": self.sampling.name,
            },
            details=self.diagnostics(weights),
            warnings=(unseen_event(int(paths.sum())),) if unseen else (),
            degrees_of_freedom=float(errors.sum() ** 2 / (errors**2 / freedom).sum())
            if errors.any()
            else math.inf,
        )

    def diagnostics(self, weights: Array) -> dict[str, Any]:
        growth = self.rate(self.column("cost_per_path"))
        return {
            "levels": [self._row(level, float(weight)) for level, weight in enumerate(weights)],
            "alpha": self.rate(self.column("mean")),
            "beta": self.rate(self.column("variance")),
            "gamma": None if growth is None else -growth,
        }

    def _row(self, level: int, weight: float) -> dict[str, Any]:
        """`check` sets the correction against the change in fine means. Above 1, levels do not telescope."""
        tally = self.tallies[level]
        mean, fine, second, third, fourth = tally.mean.tolist()
        central = fourth - 4 * third * mean + 6 * second * mean**2 - 3 * mean**4
        spread, check = second - mean**2, 0.0
        if level and (noise := tally.stderr[:2].sum() + self.tallies[level - 1].stderr[1]):
            check = abs(mean - fine + self.tallies[level - 1].mean[1]) / (3 * noise)
        return {
            "level": level,
            "steps": self.steps(level),
            "paths": tally.paths,
            "weight": weight,
            "mean": mean,
            "variance": float(tally.variance[0]),
            "kurtosis": central / spread**2 if spread > 1e-6 * second else None,
            "cost": tally.cost_per_path,
            "check": float(check),
            "fine_mean": fine,
            "fine_variance": float(tally.variance[1]),
        }
