"""A martingale with many terms on discrete noise, summed over its terms before any path is drawn.

With a_k = Σ_i c_ki ψ_i, the increment Σ_k a_k(x) φ_k(y) is Σ_i (Σ_k c_ki φ_k(y)) ψ_i(x). The bracket has one
value for each y, so a step looks it up and costs one multiply-add for each function, whatever the terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from vrcli.estimators.control.martingale import STEPS, TOTAL, Controlled
from vrcli.kernels import Array, Kernel, empty
from vrcli.kernels.groups import combine_by_group
from vrcli.regression.design import Design
from vrcli.regression.noise_terms import count_terms, outcome_number, outcomes
from vrcli.regression.piecewise import PiecewiseDesign
from vrcli.simulation.sampler import Layout, Sampler
from vrcli.simulation.sampling import product
from vrcli.symbolic.functions import Expr, internal

_FEWEST_TERMS, _MOST_OUTCOMES = 60, 4096
_INCREMENT = internal("increment")


def controlled(design: Design, terms: tuple[Expr, ...], coefficients: Array, clip: float | None) -> Sampler:
    """`Controlled`, or a cheaper sampler with the same values."""
    chain, dynamics = design.chain, design.chain.dynamics
    discrete = dynamics.scheme.law != "gaussian" and count_terms(dynamics.noise, 2) < _MOST_OUTCOMES
    if not discrete or len(terms) < _FEWEST_TERMS or clip or isinstance(design, PiecewiseDesign):
        return Controlled(design, terms, coefficients, clip)
    kernel = chain.kernel(terms, [y for group in dynamics.noise_symbols for y in group])
    polynomials = kernel(outcomes(dynamics.noise)[0].T, chain.parameters, chain.table[0])
    return LookedUp(design, product(polynomials.T, coefficients))


@dataclass(frozen=True, eq=False)
class LookedUp:
    """`table` is (step, outcome, function)."""

    design: Design
    table: Array

    @property
    def layout(self) -> Layout:
        return self.design.chain.layout

    @property
    def floats_per_path(self) -> int:
        chain = self.design.chain
        return self.layout.size + chain.steps * (len(chain.origin) + self.design.size)

    @cached_property
    def _kernels(self) -> tuple[Kernel, Kernel]:
        chain, dynamics = self.design.chain, self.design.chain.dynamics
        return (
            chain.kernel([outcome_number(dynamics.noise)], *dynamics.noise_symbols),
            chain.kernel([TOTAL - dynamics.discount * _INCREMENT], [TOTAL], [_INCREMENT], dynamics.state),
        )

    def __call__(self, noise: Sequence[Array]) -> Array:
        chain, (number, subtract) = self.design.chain, self._kernels
        path, shared = chain.record(noise), (chain.parameters, chain.table[STEPS])
        total, increments = chain.value(path[-1]), empty(chain.steps, 1, path.shape[-1])
        features = self.design.features(path[STEPS], STEPS)
        combine_by_group(number(*noise, *shared)[:, 0], features, self.table[:, None], increments)
        return subtract(total, increments, path[STEPS], *shared, out=total)
