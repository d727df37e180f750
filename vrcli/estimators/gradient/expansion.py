"""The fitted value after a step is expanded in that step's noise y, about the step X̄ at mean noise:

    û(X'(y)) ≈ û(X̄) + Σ b_i y_i + ½ Σ c_ij y_i y_j,   b = Jᵀg,   c = Jᵀ∇g J + g·∂²X'/∂y²,

where g is the fitted gradient at X̄ and J = ∂X'/∂y. With y_i² − 1 in place of y_i², each term has mean zero.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

from vrcli.adjoint.differentiation import jacobian_vector_product, may_not_be_finite
from vrcli.estimators.gradient.noise import at_mean_noise, expandable_noise, noisy_states
from vrcli.estimators.gradient.targets import Targets
from vrcli.kernels.vectors import Vec, muladd
from vrcli.meter import derived
from vrcli.regression.functions import Functions, linear_combinations
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import derivative
from vrcli.symbolic.functions import ONE, Expr, Symbol

Entry = TypeVar("Entry")
Derivatives = dict[tuple[Symbol, ...], Entry]
"""The key of an entry lists the symbols that it is a derivative in. Entries that are zero are left out."""

# With d states and m increments the quadratic terms take about d²m + dm² operations, and the linear ones dm.
# This bound keeps the kernel quick to compile, and admits the quadratic terms up to d = m = 14.
_MOST_QUADRATIC_OPERATIONS = 6_000


@dataclass(frozen=True, eq=False)
class Expansion:
    """These are the symbolic parts of b and c. `centre` is X̄, written in the state at the step's start.

    `step` has J under the keys (x, y), and ∂²X'/∂y² under (x, y, z). `fitted` has û under () if it is wanted,
    g under (x,) and ∇g under (x, x'), all in the fit's `coefficients`. Each of `pairs` has a quadratic term.
    """

    centre: dict[Symbol, Expr]
    step: Derivatives[Expr]
    fitted: Derivatives[Expr]
    coefficients: tuple[Symbol, ...]
    states: tuple[Symbol, ...]
    noise: tuple[Symbol, ...]
    pairs: tuple[tuple[Symbol, Symbol], ...]

    def terms(self, *, step: Derivatives[Vec], fitted: Derivatives[Vec]) -> Derivatives[Vec]:
        """Returns b under the keys (y,) and c under (y, z), given the values of `step` and `fitted`."""
        states = self.states
        terms: Derivatives[Vec | None] = {
            (y,): dot((fitted.get((x,)), step.get((x, y))) for x in states) for y in self.noise
        }
        hessian_times_jacobian = {
            (x, z): dot((fitted.get((x, other)), step.get((other, z))) for other in states)
            for x in states
            for z in dict.fromkeys(z for _, z in self.pairs)
        }
        for y, z in self.pairs:
            of_step = [(fitted.get((x,)), step.get((x, y, z))) for x in states]
            of_value = [(step.get((x, y)), hessian_times_jacobian[x, z]) for x in states]
            terms[y, z] = dot(of_step + of_value)
        return {key: term for key, term in terms.items() if term is not None}


def dot(pairs: Iterable[tuple[Vec | None, Vec | None]]) -> Vec | None:
    """Returns Σ a·b, where None stands for zero. What all paths share is summed first, once a step."""
    total = None
    present = [(a, b) for a, b in pairs if a is not None and b is not None]
    for a, b in sorted(present, key=lambda pair: any(factor.varies for factor in pair)):
        total = a * b if total is None else muladd(a, b, total)
    return total


@derived
def expand(
    dynamics: Dynamics, functions: Functions, targets: Targets, *, variate: str, steps: int
) -> Expansion:
    """Returns the expansion that this kind of variate needs, over a macro step of that many steps."""
    states, noise = noisy_states(dynamics), tuple(expandable_noise(dynamics))
    pairs = () if variate == "importance" else _quadratic_pairs(dynamics, steps)
    coefficients, sums = linear_combinations(functions, len(targets.outputs))
    fitted = _fitted_derivatives(sums, targets, states, with_hessian=bool(pairs))
    if variate != "control":
        fitted[()] = sums[0]
    return Expansion(
        centre=dict(zip(dynamics.state, at_mean_noise(dynamics, dynamics.updates), strict=True)),
        step=_finite(_step_derivatives(dynamics, pairs)),
        fitted=_finite(fitted),
        coefficients=coefficients,
        states=states,
        noise=noise,
        pairs=pairs,
    )


def _quadratic_pairs(dynamics: Dynamics, steps: int) -> tuple[tuple[Symbol, Symbol], ...]:
    group, states = dynamics.increments, len(noisy_states(dynamics))
    motions = len(group.symbols)
    if states * motions * (states + motions) > _MOST_QUADRATIC_OPERATIONS:
        return ()
    if steps == 1 and len(group.law.outcomes) == 2:  # the square of ±1 is constant
        return tuple(itertools.combinations(group.symbols, 2))
    return tuple(itertools.combinations_with_replacement(group.symbols, 2))


def _step_derivatives(dynamics: Dynamics, pairs: Sequence[tuple[Symbol, Symbol]]) -> Derivatives[Expr]:
    states, nonnegative = noisy_states(dynamics), dynamics.model.nonnegative
    updates = [dynamics.updates[dynamics.state.index(x)] for x in states]
    columns: Derivatives[tuple[Expr, ...]] = {
        (y,): jacobian_vector_product(updates, {y: ONE}, nonnegative=nonnegative)
        for y in expandable_noise(dynamics)
    }
    for y, z in pairs:
        columns[y, z] = jacobian_vector_product(columns[y,], {z: ONE}, nonnegative=nonnegative)
    entries = {(x, *key): column[k] for key, column in columns.items() for k, x in enumerate(states)}
    return dict(zip(entries, at_mean_noise(dynamics, entries.values()), strict=True))


def _fitted_derivatives(
    sums: Sequence[Expr], targets: Targets, states: Sequence[Symbol], *, with_hessian: bool
) -> Derivatives[Expr]:
    """`sums` has the fitted function of each target."""
    if targets.gradient_states:
        gradient = dict(zip(states, sums[-len(states) :], strict=True))
    else:
        gradient = {x: derivative(sums[0], x) for x in states}
    fitted: Derivatives[Expr] = {(x,): entry for x, entry in gradient.items()}
    if with_hessian:
        for x, other in itertools.combinations_with_replacement(states, 2):
            second = derivative(gradient[x], other)
            if targets.gradient_states and x != other:  # separately fitted components have no symmetry
                second = (second + derivative(gradient[other], x)) / 2
            fitted[x, other] = fitted[other, x] = second
    return fitted


def _finite(exprs: Mapping[tuple[Symbol, ...], Expr]) -> Derivatives[Expr]:
    """Returns the coefficient, or 0 where it is not finite.

    Any coefficient that is known before the step leaves the mean as it is.
    """
    return {key: fn.finite_or_zero(e) if may_not_be_finite(e) else e for key, e in exprs.items() if e != 0}
