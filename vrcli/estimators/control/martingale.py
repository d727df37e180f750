"""A chain's value less a martingale whose coefficients are fitted functions of the state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from vrcli.kernels import Array, Kernel
from vrcli.meter import derived
from vrcli.regression.design import Design
from vrcli.schemes import ROOT_STEP
from vrcli.simulation.chain import Chain
from vrcli.simulation.sampler import Layout
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr, Symbol, internal, internals

TOTAL, BOUND = internal("total"), internal("bound")
STEPS = slice(0, -1)
"""The times at which steps start."""


def clipped(value: Expr, bound: Expr) -> Expr:
    return fn.minimum(fn.maximum(value, -bound), bound)


@derived
def _less_increment(terms: tuple[Expr, ...], discount: Expr, clip: bool) -> tuple[tuple[Symbol, ...], Expr]:
    a = internals("a", len(terms))
    bounded = [clipped(x, BOUND * ROOT_STEP) for x in a] if clip else a
    return a, TOTAL - discount * sp.Add(*(x * term for x, term in zip(bounded, terms, strict=True)))


@dataclass(frozen=True, eq=False)
class Controlled:
    """value − Σ_j D_{j−1} Σ_k a_jk(X_{j−1}) terms_k, with a = design.predict(coefficients) on each step."""

    design: Design
    terms: tuple[Expr, ...]
    coefficients: Array
    clip: float | None = None

    @property
    def chain(self) -> Chain:
        return self.design.chain

    @property
    def layout(self) -> Layout:
        return self.chain.layout

    @property
    def floats_per_path(self) -> int:
        return self.layout.size + self.chain.steps * (len(self.chain.origin) + len(self.terms))

    @cached_property
    def _subtract(self) -> Kernel:
        dynamics = self.chain.dynamics
        a, rest = _less_increment(self.terms, dynamics.discount, self.clip is not None)
        return self.chain.kernel(
            [rest], [TOTAL], a, dynamics.state, *dynamics.noise_symbols, scalars=[[BOUND]]
        )

    def __call__(self, noise: Sequence[Array]) -> Array:
        chain = self.chain
        path = chain.record(noise)
        total, a = chain.value(path[-1]), self.design.predict(self.coefficients, path[STEPS], STEPS)
        bound = np.array([self.clip or 0.0])
        return self._subtract(
            total, a, path[STEPS], *noise, chain.parameters, chain.table[STEPS], bound, out=total
        )
