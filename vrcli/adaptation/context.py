"""A run's context is all that a method is given: a problem without its answer, an accuracy, and resources.

The promise is RMSE² = bias² + stderr² ≤ ε² for every output. The bias may take up to BIAS_SHARE·ε, and the
standard error takes what the bias leaves of RMSE_SHARE·ε.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.outputs import Outputs
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.problem import Problem
from vrcli.simulation.sample_mean import SampleMean
from vrcli.simulation.sampler import VALUE, Sampler
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.tally import Tally
from vrcli.simulation.workers import Workers

BIAS_SHARE = 0.5
"""At weak order p, plain Monte Carlo costs least with a bias of ε/√(2p + 1): 0.58ε at 1 and 0.45ε at 2."""
STDERR_SHARE = 0.85
"""This is what is left for the standard error when the bias takes its whole share, or is not known."""
RMSE_SHARE = math.hypot(BIAS_SHARE, STDERR_SHARE)
"""A run aims at 0.986ε, because the errors that it steers by are themselves estimates."""

FEWEST_PATHS = 2048
"""A first sample has at least this many paths.

They give a Gaussian variance to 3%, and each scrambling 64 points.
"""

TRUSTED_STEPS = 8
"""A grid is first trusted if no step is longer than T/TRUSTED_STEPS. Coarser ones agree too easily."""

# A relative ε has no scale while every sample is 0. This stands in for it, and its square is still a float.
_SMALLEST_TOLERANCE = 1e-120


@dataclass(frozen=True)
class Progress:
    """This is any answer so far, and the counted cost that remains, to a factor of 3 unless it `is_rough`."""

    remaining_cost: float | None
    so_far: Estimate | None = None
    is_rough: bool = False


class CoarsePilot(Exception):
    """A pilot on a grid as fine as that many equal steps is nothing like one on a far finer grid."""

    def __init__(self, steps: float) -> None:
        super().__init__(steps)
        self.steps = steps


class Doubt(NamedTuple):
    """This says why a grid as fine as that many equal steps does not resolve the problem."""

    resolution: float
    cause: str


@dataclass(frozen=True, eq=False)
class RunContext:
    """The context of one run holds its problem, its accuracy, its random numbers and its workers.

    `shared` is the same stream for every run of a study on this problem, for what they should fit alike.

    Where the accuracy is `relative`, that is the share of each output's scale to aim at, and `epsilon` is
    what it came to for the first output in a pilot.
    """

    problem: Problem
    epsilon: float | None
    stream: Stream
    shared: Stream = field(default_factory=lambda: Stream("shared"))
    workers: Workers | None = None
    observer: Callable[[Progress], None] | None = None
    warnings: list[str] = field(default_factory=list)
    relative: float | None = None
    outputs: Outputs = None  # type: ignore[assignment]
    fitted: dict[str, Any] = field(default_factory=dict)
    """Every phase of a run leaves here what derivatives must reuse: `policy`, `tilt` or `trusted_steps`."""
    trusted_steps: float = TRUSTED_STEPS
    """Only on a grid as fine as this many equal steps does a small correction mean a small bias."""
    doubts: list[Doubt] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.outputs is None or self.outputs.problem is not self.problem:
            object.__setattr__(self, "outputs", Outputs(self.problem))

    @property
    def tolerances(self) -> Array:
        """ε for each output. Where none was asked for, errors are still compared, in units of 1."""
        if self.relative is None:
            return np.full(len(self.outputs.names), self.epsilon or 1.0)
        return np.maximum(self.relative * self.outputs.scales, _SMALLEST_TOLERANCE)

    @property
    def accuracy(self) -> float:
        """ε for the first output, which a method's `check` has required if a size was left out."""
        assert self.epsilon is not None
        return float(self.tolerances[0])

    def allowed_stderr(self, bias: Array | float | None) -> Array:
        """Returns the standard error of each output that keeps its RMSE within ε beside this bias."""
        tolerances = self.tolerances
        share = BIAS_SHARE if bias is None else np.minimum(bias / tolerances, BIAS_SHARE)
        allowed: Array = tolerances * np.sqrt(RMSE_SHARE**2 - share**2)
        return allowed

    def on(self, problem: Problem) -> Self:
        """Returns the same run on a problem that differs only in its lifetime, with the outputs' scales."""
        outputs = copy.copy(self.outputs)
        outputs.problem = problem
        return replace(self, problem=problem, outputs=outputs)

    def phase(self, *name: object) -> Self:
        """Returns the same run on independent random numbers."""
        return replace(self, stream=self.stream.child(*name))

    def tally(self, sampler: Sampler, sampling: Sampling, *name: object) -> Tally:
        """Returns an empty sample on the random numbers of that name."""
        return Tally(sampler, sampling, self.stream.child(*name), self.outputs.pairs)

    def read(self, tally: Tally, quantity: str = VALUE) -> SampleMean:
        """Returns a quantity's sample mean by output. For a statistic it is that of its linearisation."""
        return tally.of(quantity, self.outputs.jacobian)

    def cost_alone(self, tally: Tally, quantity: str = VALUE) -> float:
        """Returns variance × cost/stderr², the cost of bringing this mean alone to ε in every output."""
        paths = self.read(tally, quantity).variance / (STDERR_SHARE * self.tolerances) ** 2
        return float(paths.max()) * tally.cost_per_path

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def report(
        self, remaining_cost: float | None = None, so_far: Estimate | None = None, is_rough: bool = False
    ) -> None:
        if self.observer:
            self.observer(Progress(remaining_cost, so_far, is_rough))
