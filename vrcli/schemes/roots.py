"""This rule steps any state whose noise vanishes like a root at zero, such as a branching population.

It matches the mean m and the variance w of the step with the law of Andersen (2008). Two moments do not give
the mass near a root. So if the variance rate is linear in x there, the law may instead be the noncentral χ²
one of a square-root process with the same ratio of inflow to variance. It has an atom where that ratio is 0.

Noise √(x(L − x)), as in the Wright–Fisher model, also bounds the state above, and the law is then that of the
distance to the nearer end. The weak order is 1.
"""

from collections.abc import Callable, Sequence

import sympy as sp

from vrcli.problem import TIME
from vrcli.schemes.absorption import Absorption, Immigration
from vrcli.schemes.base import STEP, midway
from vrcli.schemes.moves import (
    ROUNDING,
    Equation,
    Move,
    at_all_times,
    is_unsigned,
    sign_of,
    starts_nonnegative,
)
from vrcli.schemes.square_root import quadratic_exponential
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import derivative, substitute, substitute_all
from vrcli.symbolic.functions import HALF, ONE, TINY, ZERO, Expr
from vrcli.symbolic.logic import chosen
from vrcli.symbolic.powers import Powers, powers


def between_roots(equation: Equation, is_chi_squared: bool) -> Move | None:
    """Returns the move, or None for a state of another kind."""
    x, model = equation.state, equation.model
    variance = _without_guards(equation.variance)
    terms, drift_terms = powers(variance, x), powers(equation.drift, x)
    if not terms or any(p.is_nonpositive for p in terms) or all((p - 2).is_nonnegative for p in terms):
        return None
    conditions = [starts_nonnegative(x)]
    if x not in model.kept_nonnegative:
        if variance == equation.variance or not equation.is_autonomous or drift_terms is None:
            return None
        conditions.append(at_all_times(drift_terms.get(ZERO, ZERO), f"the drift of {x} pushes it below zero"))
    floors = {z: fn.maximum(z, ZERO) for z in (x, *model.kept_nonnegative)}
    mean, spread, y = substitute_all((*_moments(equation, variance), _unit_shock(equation)), floors)
    mean, spread = fn.maximum(mean, ZERO), fn.maximum(spread, ZERO)
    root = sp.cancel(-terms[ONE] / terms[2 * ONE]) if set(terms) == {ONE, 2 * ONE} else None
    if root is not None and (root.is_negative or not equation.is_constant(root)):
        root = None
    ends = (ZERO,) if root is None else (ZERO, root)
    laws = _chi_squared_laws(equation, terms, ends) if is_chi_squared else None

    def drawn(distance: Expr, shock: Expr, at_nearer_end: Callable[[Sequence[Expr]], Expr]) -> Expr:
        if not laws:
            return quadratic_exponential(distance, spread, shock).value
        absorption, immigration = laws
        shape = at_nearer_end(immigration.shapes)
        time = _matching_time(distance, spread, shape)
        survivors = absorption.after(fn.maximum(distance - shape * time / 2, ZERO), time, shock)
        return survivors + time / 2 * at_nearer_end([immigration.at(end) for end in range(len(ends))])

    if root is None:
        return Move(drawn(mean, y, lambda at: at[0]), 1, tuple(conditions), has_root=True, laws=laws or ())

    # The second root is an end of the domain only if it is positive.
    is_bounded = fn.less(ZERO, root)
    top = fn.where(is_bounded, root, 1 / TINY)
    conditions.append(at_all_times(top - x, f"{x} starts above the root of its noise"))
    inwards = fn.where(is_bounded, ROUNDING - substitute(equation.drift, {x: root}), ONE)
    conditions.append(at_all_times(inwards, f"the drift of {x} pushes it past the root of its noise"))
    is_high = fn.less(top * HALF, mean)
    distance = fn.maximum(fn.minimum(mean, top - mean), ZERO)
    inside = fn.minimum(
        drawn(distance, fn.where(is_high, -y, y), lambda at: chosen(is_high, at[1], at[0])), top
    )
    value = fn.where(is_high, top - inside, inside)
    return Move(value, 1, tuple(conditions), has_root=True, laws=laws or ())


def _chi_squared_laws(
    equation: Equation, variance: Powers, ends: Sequence[Expr]
) -> tuple[Absorption, Immigration] | None:
    """Returns the laws, if the variance rate is s² times the distance near each end, and paths share a/s²."""
    if ONE not in variance or not all((p - 1).is_nonnegative for p in variance):
        return None
    inflows = (
        sign * substitute(equation.drift, {equation.state: end})
        for sign, end in zip((1, -1), ends, strict=False)
    )
    shapes = tuple(midway(sp.cancel(2 * inflow / variance[ONE])) for inflow in inflows)
    if not equation.is_shared(sp.Tuple(*shapes)):
        return None
    # The drift may point outwards at a root that is no end of the domain, or by rounding.
    shapes = tuple(shape if shape == 0 else fn.maximum(shape, ZERO) for shape in shapes)
    return Absorption.of(HALF, equation.name), Immigration.of(shapes, equation.name)


def _matching_time(mean: Expr, variance: Expr, shape: Expr) -> Expr:
    """Returns the τ with w = mτ − ατ²/4 for a shape α, or that of a start at the root if there is none."""
    if shape == 0:
        return variance / (mean + TINY)
    time = 2 * variance / (mean + fn.sqrt(fn.maximum(mean**2 - shape * variance, ZERO)) + TINY)
    return fn.minimum(time, 2 * mean / (shape + TINY))


def _moments(equation: Equation, variance: Expr) -> tuple[Expr, Expr]:
    """Returns the mean and the variance of the next value.

    They have second order in h for polynomial coefficients in x alone, and otherwise first order.
    """
    x, drift, first = equation.state, equation.drift, STEP * variance
    if not (equation.is_autonomous and drift.is_polynomial(x) and variance.is_polynomial(x)):
        return x + STEP * drift, first

    def generator(expr: Expr) -> Expr:
        slope = derivative(expr, x)
        return derivative(expr, TIME) + drift * slope + variance * derivative(slope, x) / 2

    # The terms in h² go into a denominator where they would overshoot on a long step.
    slope = derivative(drift, x)
    change = STEP * (drift + STEP / 2 * (generator(drift) - drift * slope))
    second = STEP**2 * (generator(variance) / 2 + variance * slope)
    damped = first**2 / (first + fn.absolute(second) + TINY)
    mean = x + change / fn.maximum(1 - STEP / 2 * slope, HALF)
    return mean, fn.where(fn.less(second, ZERO), damped, first + second)


def _without_guards(variance: Expr) -> Expr:
    """Returns the variance without the |e| or max(e, 0) that users write under a root for Euler's sake."""
    factors = [factor.as_base_exp() for factor in sp.Mul.make_args(variance)]
    return sp.Mul(*(_unguarded(base) ** exponent for base, exponent in factors))


def _unguarded(expr: Expr) -> Expr:
    if isinstance(expr, fn.absolute) or (isinstance(expr, fn.maximum) and ZERO in expr.args):
        return sp.Add(*expr.args)
    return expr


def _unit_shock(equation: Equation) -> Expr:
    """Returns the standard Gaussian variable along the state's noise."""
    if len(equation.noise) > 1:
        return equation.shock(equation.noise) / fn.sqrt(fn.maximum(equation.variance, TINY))
    ((k, entry),) = equation.noise.items()
    signed = sp.Mul(*(c for c in sp.Mul.make_args(entry) if not is_unsigned(c)))
    return sign_of(signed) * equation.driven[k]
