"""A martingale control variate has coefficients a_jk that are fitted functions of the state:

    value − Σ_j D_{j−1} Σ_k a_jk(X_{j−1}) φ_k(y_j).

Here y_j is the noise of step j and D the discount factor. Each φ_k(y_j) has mean zero given the past, so the
mean is that of the value whatever the a_jk are (Belomestny, Häfner, Nagapetyan and Urusov, section 4).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.regression.design import Design
from vrcli.regression.functions import combination
from vrcli.regression.noise_terms import term_orders
from vrcli.schemes import ROOT_STEP
from vrcli.simulation.chain import Chain
from vrcli.simulation.named_kernel import NamedKernel
from vrcli.simulation.sampler import Layout
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr, Symbol, internal, internals

TOTAL = internal("total")
"""A path's value, less whatever has been subtracted from it so far."""
BOUND = internal("bound")
"""The bound A of the paper's truncation (5.1), which the option `clip` sets."""
STEPS = slice(0, -1)
"""This picks the times at which steps start."""


def clipped(value: Expr, bound: Expr) -> Expr:
    """Returns the value, cut off at ±bound."""
    return fn.minimum(fn.maximum(value, -bound), bound)


@derived
def _increment(a: tuple[Symbol, ...], terms: tuple[Expr, ...], *, clip: bool) -> Expr:
    """Returns Σ_k a_k φ_k, with each a_k cut off at ±A√h if `clip`."""
    return combination([clipped(a_k, BOUND * ROOT_STEP) for a_k in a] if clip else a, terms)


@dataclass(frozen=True, eq=False)
class Controlled:
    """This sampler gives the controlled value. A step costs terms × basis functions beyond the chain's own.

    `terms` are the φ_k, and `coefficients` are the (step, term, function) ones of the a_jk on the `design`.
    """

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

    def at(self, problem: Problem) -> Self:
        """Returns the same fit for other values of the parameters, where its mean is still zero."""
        return replace(self, design=replace(self.design, chain=self.chain.at(problem)))

    def on_finer(self, chain: Chain) -> "Controlled":
        """Returns the same fit on a grid that divides each step into p equal parts.

        A term of order n has a coefficient proportional to h^(n/2), which is therefore divided by p^(n/2).
        """
        parts = chain.steps // self.chain.steps
        orders = np.array(term_orders(chain.dynamics.noise, self.terms), float)
        coefficients = np.repeat(self.coefficients * parts ** (-orders[:, None] / 2), parts, axis=0)
        standardisation = np.repeat(self.design.standardisation, parts, axis=0)[: chain.steps + 1]
        design = replace(self.design, chain=chain, standardisation=standardisation)
        return Controlled(design, self.terms, coefficients, self.clip)

    def __call__(self, noise: Sequence[Array]) -> Array:
        path = self.chain.record(noise)
        return self._subtract_martingale(total=self.chain.value(path[-1]), states=path[STEPS], noise=noise)

    def _subtract_martingale(self, *, total: Array, states: Array, noise: Sequence[Array]) -> Array:
        """Takes each step's discounted increment from `total`, in place."""
        a, bound = self.design.predict(self.coefficients, states, STEPS), np.array([self.clip or 0.0])
        return self._subtract(total=total, a=a, state=states, noise=noise, bound=bound, at=STEPS, out=total)

    @cached_property
    def _subtract(self) -> NamedKernel:
        dynamics, a = self.chain.dynamics, internals("a", len(self.terms))
        return NamedKernel(
            self.chain,
            [TOTAL - dynamics.discount * _increment(a, self.terms, clip=self.clip is not None)],
            tiles={"total": [TOTAL], "a": a, "state": dynamics.state},
            uses_noise=True,
            scalars={"bound": [BOUND]},
        )
