"""The fitted value after a step, expanded in that step's noise y about the noiseless step X̄:

    û(X'(y)) ≈ û(X̄) + Σ b_i y_i + ½ Σ c_ij y_i y_j,   b = Jᵀg,   c = Jᵀ∇g J + g·∂²X'/∂y²,

where g is the fitted gradient at X̄ and J = ∂X'/∂y. With y_i² − 1 in place of y_i², each term has mean zero.
"""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from vrcli.estimators.gradient.targets import Targets, shaken
from vrcli.estimators.gradient.variations import can_blow_up, slope, without_noise
from vrcli.kernels.vectors import Vec, muladd
from vrcli.meter import derived
from vrcli.regression.design import linear_combinations
from vrcli.regression.functions import Functions
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import derivative, nodes
from vrcli.symbolic.functions import Expr, Symbol

Key = TypeVar("Key")
Derivatives = Mapping[tuple[Symbol, ...], Key]
"""By the symbols differentiated in, with zeros left out."""

# The quadratic terms cost about d²m + dm² operations, against dm for the linear ones.
_MOST_QUADRATIC_OPERATIONS = 6_000


@dataclass(frozen=True, eq=False)
class Expansion:
    """`step` has the derivatives of each state's update in the noise, as (state, y…), in the step's start.

    `fitted` has û as () if it is wanted, g as (state,) and ∇g as (state, state), in `coefficients`.
    `pairs` are the (y_i, y_j) with a quadratic term.
    """

    centre: dict[Symbol, Expr]
    step: Derivatives[Expr]
    fitted: Derivatives[Expr]
    coefficients: tuple[Symbol, ...]
    states: tuple[Symbol, ...]
    noise: tuple[Symbol, ...]
    pairs: tuple[tuple[Symbol, Symbol], ...]

    def terms(self, step: Derivatives[Vec], fitted: Derivatives[Vec]) -> dict[tuple[Symbol, ...], Vec]:
        """b as (y,) and c as (y, y), from the values of `self.step` and `self.fitted`."""
        states = self.states
        terms: dict[tuple[Symbol, ...], Vec | None] = {
            (y,): dot((fitted.get((x,)), step.get((x, y))) for x in states) for y in self.noise
        }
        bent = {
            (x, z): dot((fitted.get((x, other)), step.get((other, z))) for other in states)
            for x in states
            for z in dict.fromkeys(z for _, z in self.pairs)
        }
        for y, z in self.pairs:
            curved = ((fitted.get((x,)), step.get((x, y, z))) for x in states)
            terms[y, z] = dot([*curved, *((step.get((x, y)), bent[x, z]) for x in states)])
        return {key: term for key, term in terms.items() if term is not None}


def dot(pairs: Iterable[tuple[Vec | None, Vec | None]]) -> Vec | None:
    """Σ a·b, with None for zero. What all paths share is summed first, once a step."""
    total = None
    present = [(a, b) for a, b in pairs if a is not None and b is not None]
    for a, b in sorted(present, key=lambda pair: pair[0].varies or pair[1].varies):
        total = a * b if total is None else muladd(a, b, total)
    return total


@derived
def expand(
    dynamics: Dynamics, functions: Functions, targets: Targets, tilted: bool, quadratic: bool, summed: bool
) -> Expansion:
    """`summed` says that the noise stands for several steps', so that even ±1 has a square."""
    model, states, increments = dynamics.model, shaken(dynamics), dynamics.noise[0].symbols
    noise = tuple(y for law, symbols in dynamics.noise if law != "exponential" for y in symbols)
    size = len(states) * len(increments) * (len(states) + len(increments))
    pairs = tuple(
        (y, z)
        for y, z in itertools.combinations_with_replacement(increments, 2)
        if quadratic
        and size <= _MOST_QUADRATIC_OPERATIONS
        and (y != z or summed or dynamics.scheme.law != "sign")
    )
    updates = dict(zip(dynamics.state, dynamics.updates, strict=True))
    step = {(x, y): slope(model, updates[x], y) for x in states for y in noise}
    curvature = {(x, y, z): slope(model, step[x, y], z) for x in states for y, z in pairs}
    derivatives: dict[tuple[Symbol, ...], Expr] = {**step, **curvature}

    coefficients, sums = linear_combinations(functions, len(targets.outputs))
    if targets.slopes:
        gradient = dict(zip(states, sums[-len(states) :], strict=True))
    else:
        gradient = {x: derivative(sums[0], x) for x in states}
    fitted: dict[tuple[Symbol, ...], Expr] = {(x,): g for x, g in gradient.items()}
    for x, other in itertools.combinations_with_replacement(states, 2) if pairs else ():
        second = derivative(gradient[x], other)
        if targets.slopes and x != other:
            second = (second + derivative(gradient[other], x)) / 2
        fitted[x, other] = fitted[other, x] = second
    if tilted:
        fitted[()] = sums[0]
    return Expansion(
        dict(zip(dynamics.state, without_noise(dynamics, dynamics.updates), strict=True)),
        _finite(dict(zip(derivatives, without_noise(dynamics, derivatives.values()), strict=True))),
        _finite(fitted),
        coefficients,
        states,
        noise,
        pairs,
    )


def _finite(exprs: Mapping[Key, Expr]) -> dict[Key, Expr]:
    """Any coefficient known before the step leaves the mean as it is, so one that is not finite can be 0."""

    def is_risky(expr: Expr) -> bool:
        return any(can_blow_up(node) or isinstance(node, (fn.sqrt, fn.exp)) for node in nodes(expr))

    return {key: fn.finite_or_zero(e) if is_risky(e) else e for key, e in exprs.items() if e != 0}
