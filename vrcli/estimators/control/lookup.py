"""On discrete noise, a martingale with many terms can be summed over them before any path is drawn.

With a_k = Σ_i c_ki ψ_i, the increment Σ_k a_k(x) φ_k(y) is Σ_i (Σ_k c_ki φ_k(y)) ψ_i(x). The bracket has one
value for each y, so a step looks it up and costs one multiply-add for each function, whatever the terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from vrcli.estimators.control.martingale import STEPS, TOTAL, Controlled
from vrcli.kernels import Array, empty
from vrcli.kernels.groups import combine_by_group
from vrcli.kernels.products import product
from vrcli.regression.design import Design
from vrcli.regression.noise_terms import count_outcomes, is_discrete, outcome_number, outcomes
from vrcli.regression.piecewise import PiecewiseDesign
from vrcli.simulation.chain import Chain
from vrcli.simulation.named_kernel import NamedKernel
from vrcli.symbolic.functions import Expr, internal

_FEWEST_TERMS = 60
"""A look-up is a scalar loop, so with fewer terms than this the vectorised sum is taken to be faster."""
_MOST_OUTCOMES = 4096
"""This bounds the memory of the table."""
_INCREMENT = internal("increment")


def controlled(
    design: Design, terms: tuple[Expr, ...], coefficients: Array, clip: float | None
) -> Controlled:
    """Returns the controlled sampler, which looks up its increments where that is possible and cheaper."""
    noise = design.chain.dynamics.noise
    is_linear_in_one_basis = not clip and not isinstance(design, PiecewiseDesign)
    has_few_outcomes = is_discrete(noise) and count_outcomes(noise) <= _MOST_OUTCOMES
    if is_linear_in_one_basis and has_few_outcomes and len(terms) >= _FEWEST_TERMS:
        at_outcomes = evaluate_terms(design.chain, terms, outcomes(noise).values)
        return LookedUp(design, terms, coefficients, table=product(at_outcomes.T, coefficients))
    return Controlled(design, terms, coefficients, clip)


def evaluate_terms(chain: Chain, terms: Sequence[Expr], values: Array) -> Array:
    """Returns the (term, value) array of the terms at values of one step's noise, given one to a row."""
    variables = [y for group in chain.dynamics.noise_symbols for y in group]
    return NamedKernel(chain, terms, tiles={"y": variables})(y=values.T, at=0)


@dataclass(frozen=True, eq=False)
class LookedUp(Controlled):
    """This gives the values of `Controlled`, from a (step, outcome, function) `table` of the brackets."""

    table: Array = field(kw_only=True)

    @property
    def floats_per_path(self) -> int:
        return self.layout.size + self.chain.steps * (len(self.chain.origin) + self.design.size)

    def _subtract_martingale(self, *, total: Array, states: Array, noise: Sequence[Array]) -> Array:
        increments = empty(self.chain.steps, 1, states.shape[-1])
        combine_by_group(
            groups=self._outcome_numbers(noise=noise, at=STEPS).squeeze(axis=1),
            features=self.design.features(states, STEPS),
            weights=self.table[:, None],
            out=increments,
        )
        return self._subtract(total=total, increment=increments, state=states, at=STEPS, out=total)

    @cached_property
    def _outcome_numbers(self) -> NamedKernel:
        return NamedKernel(self.chain, [outcome_number(self.chain.dynamics.noise)], uses_noise=True)

    @cached_property
    def _subtract(self) -> NamedKernel:
        dynamics = self.chain.dynamics
        tiles = {"total": (TOTAL,), "increment": (_INCREMENT,), "state": dynamics.state}
        return NamedKernel(self.chain, [TOTAL - dynamics.discount * _INCREMENT], tiles=tiles)
