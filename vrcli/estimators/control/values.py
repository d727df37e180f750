"""`rrcv` and `srcv` fit value functions backwards, and evaluate them one step on from a state."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vrcli.estimators.control.martingale import BOUND, TOTAL, clipped
from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.regression.design import Design
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.named_kernel import NamedKernel
from vrcli.symbolic.algebra import hoist
from vrcli.symbolic.functions import Expr, Symbol, internal

_Q = internal("q")


@dataclass(frozen=True, eq=False)
class Values:
    """The value of a path at time number j is V_j = accrued + discount·q_j(X_j).

    q_j is what is still to be earned, in the money of time j. It has `coefficients[j]` on the design, and is
    cut off at ±`clip`. At the last time V is the chain's own value.
    """

    design: Design
    coefficients: dict[int, Array] = field(default_factory=dict)
    clip: float | None = None

    def __call__(self, states: Array, j: int) -> Array:
        """Returns V_j at these states."""
        chain = self.design.chain
        if j == chain.steps:
            return chain.value(states)
        q = self.design.predict(self.coefficients[j], states, j)
        if self._value_from_q is None:
            return q
        return self._value_from_q(q=q, state=states, bound=np.array([self.clip or 0.0]), at=j, out=q)

    def target(self, j: int, *, states: Array, successors: Array) -> Array:
        """Returns V_{j+1} at the successors, expressed as a sample of q_j at the states that led to them."""
        return self._q_from_value(state=states, total=self(successors, j + 1), at=j)

    def successors(self, states: Array, j: int, outcomes: Array) -> Array:
        """Returns the states at time j + 1 under each row of `outcomes`, from one tile or one for each."""
        return self._finish_step(parts=self._begin_step(state=states, at=j), y=outcomes, at=j)

    @cached_property
    def _value_from_q(self) -> NamedKernel | None:
        """There is no kernel if V is q itself."""
        chain, dynamics = self.design.chain, self.design.chain.dynamics
        value = dynamics.accrued + dynamics.discount * (clipped(_Q, BOUND) if self.clip else _Q)
        if value == _Q:
            return None
        return NamedKernel(
            chain, [value], tiles={"q": [_Q], "state": dynamics.state}, scalars={"bound": [BOUND]}
        )

    @cached_property
    def _q_from_value(self) -> NamedKernel:
        chain, dynamics = self.design.chain, self.design.chain.dynamics
        return NamedKernel(
            chain, [dynamics.to_come(TOTAL)], tiles={"state": dynamics.state, "total": [TOTAL]}
        )

    @cached_property
    def _begin_step(self) -> NamedKernel:
        chain = self.design.chain
        parts = _split_step(chain.dynamics).parts
        return NamedKernel(chain, list(parts.values()), tiles={"state": chain.dynamics.state})

    @cached_property
    def _finish_step(self) -> NamedKernel:
        chain = self.design.chain
        step = _split_step(chain.dynamics)
        return NamedKernel(chain, step.updates, tiles={"parts": list(step.parts)}, scalars={"y": step.noise})


class _SplitStep(NamedTuple):
    """A step's `updates`, written in the `noise` and in names for the `parts` that do not depend on it."""

    noise: tuple[Symbol, ...]
    parts: dict[Symbol, Expr]
    updates: tuple[Expr, ...]


@derived
def _split_step(dynamics: Dynamics) -> _SplitStep:
    """Splits a step so that its drift and diffusion are computed once for all the outcomes."""
    noise = tuple(y for group in dynamics.noise_symbols for y in group)
    parts, updates = hoist(dynamics.updates, noise)
    return _SplitStep(noise, parts, updates)
