"""A chain's value less a martingale whose coefficients are fitted functions of the state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from vrcli.symbolic.algebra import substitute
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


@derived
def _degree(polynomial: Expr, x: Symbol) -> int:
    return int(sp.degree(polynomial, x))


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

    def on_finer(self, chain: Chain) -> "Controlled":
        """The same fit on a grid that divides each step evenly. A term's coefficient is a power of √h."""
        parts, (increments, *areas) = chain.steps // self.chain.steps, chain.dynamics.noise_symbols
        root = internal("root")
        scaled = dict.fromkeys(increments, root) | {v: root**2 for group in areas for v in group}
        powers = np.array([_degree(substitute(term, scaled), root) for term in self.terms], float)
        coefficients = np.repeat(self.coefficients * parts ** (-powers[:, None] / 2), parts, axis=0)
        standardisation = np.repeat(self.design.standardisation, parts, axis=0)[: chain.steps + 1]
        return replace(
            self,
            design=replace(self.design, chain=chain, standardisation=standardisation),
            coefficients=coefficients,
        )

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
