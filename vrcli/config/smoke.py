"""What makes a study a smoke study: seconds, whatever it asks for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from vrcli.adaptation.lifetimes import with_lifetime
from vrcli.adaptation.pilots import pilot_chain, stable_grid
from vrcli.estimators import Estimate, Estimator, Run
from vrcli.problem import Problem
from vrcli.simulation.dynamics import Dynamics

SUFFIX = "-smoke"
EPSILONS = 2
REPETITIONS = 3
SWEEP_POINTS = 6
MOST_PATHS = 4096
MOST_INNER_PATHS = 32

_MOST_PATH_STEPS, _FEWEST_PATHS = 1 << 23, 64
_PILOT_PATHS = 256
_SHARE_OF_SPREAD, _SHARE_WITH_EXERCISE, _SHARE_OF_MEAN = 1 / 64, 1 / 16, 1 / 512


def coarsest(grid: Sequence[float]) -> list[float]:
    return [epsilon for epsilon in grid if epsilon in sorted(grid)[-EPSILONS:]]


def shortened(sweep: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
    """The first values of each list: the longest list loses its last until few points are left."""
    lists = {name: list(values[:SWEEP_POINTS]) for name, values in sweep.items()}
    while math.prod(map(len, lists.values())) > SWEEP_POINTS:
        max(reversed(lists.values()), key=len).pop()
    return lists


def with_few_paths(estimator: Estimator) -> Estimator:
    """Inner paths and steps multiply the paths, so MOST_PATHS alone is not enough where they are many."""
    steps = getattr(estimator, "steps", None)
    on_grid = (
        max(_MOST_PATH_STEPS >> steps.bit_length(), _FEWEST_PATHS) if isinstance(steps, int) else MOST_PATHS
    )
    caps = {"inner_paths": MOST_INNER_PATHS, "paths": on_grid, "training_paths": on_grid}
    over = {
        name: caps[name]
        for name, value in estimator
        if isinstance(value, int) and value > caps.get(name, value)
    }
    return estimator.model_copy(update=over)


class Eased(Estimator):
    """An estimator that sizes itself from ε, aimed at no finer an accuracy than a few thousand paths give.

    A cap on paths cannot hold such a method, and how hard an ε is shows only in the value's spread.
    """

    inner: Estimator

    @classmethod
    def around(cls, inner: Estimator) -> Self:
        return cls.model_construct(inner=inner, scheme=inner.scheme)

    @property
    def method(self) -> str:  # type: ignore[override]
        return self.inner.method

    def check(self, problem: Problem, epsilon: float | None) -> None:
        self.inner.check(problem, epsilon)

    def execute(self, run: Run) -> Estimate:
        return self.run(run)

    def run(self, run: Run) -> Estimate:
        easy = _easy_accuracy(
            replace(run, stream=run.shared.child("smoke")), self.inner.dynamics(run.problem)
        )
        if not easy > run.accuracy:
            return self.inner.execute(run)
        result = self.inner.execute(replace(run, epsilon=easy))
        return replace(result, settings={**result.settings, "smoke_epsilon": easy})


def _easy_accuracy(run: Run, dynamics: Dynamics) -> float:
    run = with_lifetime(run, dynamics)
    chain = pilot_chain(run, dynamics, stable_grid(run, dynamics))
    with np.errstate(all="ignore"):
        values = chain(chain.draw(run.stream, 0, _PILOT_PATHS))
        means = values.mean(axis=1, keepdims=True)
        outputs = run.outputs.revise(means[:, 0])
        deviations = (
            values - means if run.outputs.jacobian is None else run.outputs.jacobian @ (values - means)
        )
        # A rare event may not show in the pilot: allow for one path in it that pays 1.
        spread = float(deviations.std(axis=1).max()) if values.any() else 1 / math.sqrt(_PILOT_PATHS)
        share = _SHARE_WITH_EXERCISE if run.problem.exercise else _SHARE_OF_SPREAD
        easy = max(share * spread, _SHARE_OF_MEAN * float(abs(outputs).max()))
    return float(f"{easy:.2g}") if math.isfinite(easy) else 0.0
