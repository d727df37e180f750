from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.estimators.control.base import ControlVariate, training_tiles
from vrcli.estimators.control.martingale import BOUND, TOTAL, clipped
from vrcli.estimators.registry import register
from vrcli.kernels import Array, Kernel
from vrcli.kernels.streams import Stream
from vrcli.meter import derived
from vrcli.regression.design import Design
from vrcli.regression.noise_terms import outcomes
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Layout, Sampler
from vrcli.simulation.sampling import product
from vrcli.symbolic.algebra import hoist
from vrcli.symbolic.functions import Expr, Symbol, internal

_Q = internal("q")


@register("rrcv")
class RecursiveRcv(ControlVariate):
    """Recursive regression control variate (Belomestny, Häfner, Nagapetyan and Urusov, section 6.2).

    Fits q_{j−1}(x) = E[q_j(X_j) | X_{j−1} = x] backwards from q_J = f, and subtracts
    Σ_j q_j(X_j) − E[q_j(X_j) | X_{j−1}], each expectation summed over every value of the noise. A step
    costs that many evaluations of q_j. Its regressions span one step, so they are less noisy than `rcv`'s.
    """

    enumerates = True

    def training_floats(self, dynamics: Dynamics, steps: int, paths: int, functions: int) -> float:
        return (steps + 1.0) * paths * len(dynamics.state) + 3.0 * functions**2

    def fit(self, design: Design, stream: Stream, paths: int) -> Sampler:
        chain, dynamics = design.chain, design.chain.dynamics
        to_come = chain.kernel([dynamics.to_come(TOTAL)], dynamics.state, [TOTAL])
        training = [path for _, path in training_tiles(chain, stream, paths, design.size // chain.steps + 1)]
        fitted = Telescoped(design, {}, self.clip)
        for j in range(chain.steps - 1, 0, -1):
            regression = design.regression(j)
            for path in training:
                later = fitted.value(path[j + 1], j + 1)
                regression.add(path[j], to_come(path[j], later, chain.parameters, chain.table[j]))
            fitted.coefficients[j] = regression.solve()
        return fitted


@dataclass(frozen=True, eq=False)
class Telescoped:
    """value − Σ_j (V_j(X_j) − E[V_j(X_j) | X_{j−1}]), where V_j = accrued + discount·q_j."""

    design: Design
    coefficients: dict[int, Array]
    clip: float | None = None

    @property
    def layout(self) -> Layout:
        return self.design.chain.layout

    @property
    def floats_per_path(self) -> int:
        chain = self.design.chain
        return self.layout.size + (chain.steps + len(self._outcomes[1])) * len(chain.origin)

    @cached_property
    def _outcomes(self) -> tuple[Array, Array]:
        return outcomes(self.design.chain.dynamics.noise)

    @cached_property
    def _kernels(self) -> tuple[Kernel, Kernel, Kernel]:
        chain, dynamics = self.design.chain, self.design.chain.dynamics
        noise, parts, rest = _step_in_parts(dynamics)
        worth = dynamics.accrued + dynamics.discount * (clipped(_Q, BOUND) if self.clip else _Q)
        return (
            chain.kernel(list(parts.values()), dynamics.state),
            chain.kernel(rest, list(parts), scalars=[noise]),
            chain.kernel([worth], [_Q], dynamics.state, scalars=[[BOUND]]),
        )

    def value(self, states: Array, j: int) -> Array:
        chain = self.design.chain
        if j == chain.steps:
            return chain.value(states)
        q = self.design.predict(self.coefficients[j], states, j)
        return self._kernels[2](
            q, states, chain.parameters, chain.table[j], np.array([self.clip or 0.0]), out=q
        )

    def __call__(self, noise: Sequence[Array]) -> Array:
        chain, (values, probabilities), (parts, step, _) = self.design.chain, self._outcomes, self._kernels
        path = chain.record(noise)
        total = np.zeros((1, path.shape[-1]))
        for j in range(chain.steps):
            shared = chain.parameters, chain.table[j]
            successors = step(parts(path[j], *shared), *shared, values)
            total += product(probabilities[None], self.value(successors, j + 1)[:, 0])
            if j:
                total -= self.value(path[j], j)
        return total


@derived
def _step_in_parts(dynamics: Dynamics) -> tuple[tuple[Symbol, ...], dict[Symbol, Expr], tuple[Expr, ...]]:
    """The step is a polynomial in the noise, so its coefficients are computed once for all the outcomes."""
    noise = tuple(y for group in dynamics.noise_symbols for y in group)
    return noise, *hoist(dynamics.updates, noise)
