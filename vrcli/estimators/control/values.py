"""Fitted value functions, and one step back from them through chosen values of the noise."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from vrcli.estimators.control.martingale import BOUND, TOTAL, clipped
from vrcli.kernels import Array, Kernel
from vrcli.meter import derived
from vrcli.regression.design import Design
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic.algebra import hoist
from vrcli.symbolic.functions import Expr, Symbol, internal

_Q = internal("q")


@dataclass(frozen=True, eq=False)
class Values:
    """V_j = accrued + discount·q_j, with q_j = design.predict(coefficients[j]), and the payoff at the end."""

    design: Design
    coefficients: dict[int, Array] = field(default_factory=dict)
    clip: float | None = None

    def __call__(self, states: Array, j: int) -> Array:
        chain = self.design.chain
        if j == chain.steps:
            return chain.value(states)
        q = self.design.predict(self.coefficients[j], states, j)
        if self._worth is None:
            return q
        return self._worth(q, states, chain.parameters, chain.table[j], np.array([self.clip or 0.0]), out=q)

    def target(self, states: Array, later: Array, j: int) -> Array:
        """V_{j+1} at the `later` states, as a sample of q_j at the states that led to them."""
        chain = self.design.chain
        return self._to_come(states, self(later, j + 1), chain.parameters, chain.table[j])

    def successors(self, states: Array, j: int, outcomes: Array) -> Array:
        """The states at time j + 1 under each row of `outcomes`: from one tile, or from a tile for each."""
        (parts, step), shared = self._step, (self.design.chain.parameters, self.design.chain.table[j])
        return step(parts(states, *shared), *shared, outcomes)

    @cached_property
    def _worth(self) -> Kernel | None:
        chain, dynamics = self.design.chain, self.design.chain.dynamics
        worth = dynamics.accrued + dynamics.discount * (clipped(_Q, BOUND) if self.clip else _Q)
        return None if worth == _Q else chain.kernel([worth], [_Q], dynamics.state, scalars=[[BOUND]])

    @cached_property
    def _to_come(self) -> Kernel:
        dynamics = self.design.chain.dynamics
        return self.design.chain.kernel([dynamics.to_come(TOTAL)], dynamics.state, [TOTAL])

    @cached_property
    def _step(self) -> tuple[Kernel, Kernel]:
        chain = self.design.chain
        noise, parts, rest = _step_in_parts(chain.dynamics)
        first = chain.kernel(list(parts.values()), chain.dynamics.state)
        return first, chain.kernel(rest, list(parts), scalars=[noise])


@derived
def _step_in_parts(dynamics: Dynamics) -> tuple[tuple[Symbol, ...], dict[Symbol, Expr], tuple[Expr, ...]]:
    """The step is a polynomial in the noise, so its coefficients are computed once for all the outcomes."""
    noise = tuple(y for group in dynamics.noise_symbols for y in group)
    return noise, *hoist(dynamics.updates, noise)
