"""This is the method `rrcv`, whose martingale is that of fitted value functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.estimators.control.base import ControlVariate
from vrcli.estimators.control.fitted import training_tiles
from vrcli.estimators.control.values import Values
from vrcli.estimators.registry import register
from vrcli.kernels import Array
from vrcli.kernels.products import product
from vrcli.kernels.streams import Stream
from vrcli.regression.design import Design
from vrcli.regression.noise_terms import Outcomes, outcomes
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Layout, Sampler


@register("rrcv")
class RecursiveRcv(ControlVariate):
    """Recursive regression control variate (Belomestny, Häfner, Nagapetyan and Urusov, section 6.2).

    Fits q_{j−1}(x) = E[q_j(X_j) | X_{j−1} = x] backwards from q_J = f, and subtracts
    Σ_j q_j(X_j) − E[q_j(X_j) | X_{j−1}], each expectation summed over every value of the noise. A step
    costs that many evaluations of q_j. Its regressions span one step, so they are less noisy than `rcv`'s.
    """

    enumerates = True
    piecewise = True

    def training_floats(self, dynamics: Dynamics, steps: int, paths: int, functions: int) -> float:
        """Counts the stored paths, the coefficients, and three copies of one step's normal equations."""
        return (steps + 1.0) * (paths * len(dynamics.state) + functions) + 3.0 * functions**2

    def fit(self, design: Design, stream: Stream, paths: int) -> Sampler:
        chain, values = design.chain, Values(design, clip=self.clip)
        floats_per_step = 4 * design.size // chain.steps  # only one step's features are needed at a time
        training = [tile.path for tile in training_tiles(chain, stream, paths, floats_per_step)]
        for j in range(chain.steps - 1, 0, -1):
            regression = design.regression(j)
            for path in training:
                regression.add(path[j], targets=values.target(j, states=path[j], successors=path[j + 1]))
            values.coefficients[j] = regression.solve()
        return Telescoped(values)


@dataclass(frozen=True, eq=False)
class Telescoped:
    """This sampler gives value − Σ_j (V_j(X_j) − E[V_j(X_j) | X_{j−1}]), for j = 1, …, J.

    The value is V_J(X_J) itself, so those two cancel and neither is computed.
    """

    values: Values

    @property
    def layout(self) -> Layout:
        return self.values.design.chain.layout

    @property
    def floats_per_path(self) -> int:
        chain = self.values.design.chain
        return self.layout.size + (chain.steps + len(self._outcomes.values)) * len(chain.origin)

    @cached_property
    def _outcomes(self) -> Outcomes:
        return outcomes(self.values.design.chain.dynamics.noise)

    def __call__(self, noise: Sequence[Array]) -> Array:
        values, outcomes = self.values, self._outcomes
        path = values.design.chain.record(noise)
        total = np.zeros((1, path.shape[-1]))
        for j, states in enumerate(path[:-1]):
            next_values = values(values.successors(states, j, outcomes.values), j + 1).squeeze(axis=1)
            total += product(outcomes.probabilities[None], next_values)
            if j > 0:
                total -= values(states, j)
        return total
