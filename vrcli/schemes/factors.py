"""Each rule here steps one kind of state and keeps it on its domain.

A rule returns None for a state of another kind. Other states are held at their values at the step's start.
"""

import math
from typing import NamedTuple

import sympy as sp

from vrcli.problem import TIME
from vrcli.schemes.absorption import Absorption, Immigration
from vrcli.schemes.base import ROOT_STEP, STEP, Condition, midway
from vrcli.schemes.decay import decayed_time, end_weight, inflow_weight
from vrcli.schemes.moves import ROUNDING, Equation, Move, at_all_times, sign_of, starts_nonnegative
from vrcli.schemes.square_root import SquareRootProcess
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, substitute
from vrcli.symbolic.functions import HALF, ONE, PERIOD_TIME, TINY, ZERO, Expr
from vrcli.symbolic.powers import monomial, powers, raised, squared


class _SquareRootForm(NamedTuple):
    """The state to this `power` is the `process`. `inflow` is the coefficient a in the state's own drift."""

    process: SquareRootProcess
    power: Expr
    inflow: Expr


def _as_square_root(equation: Equation) -> _SquareRootForm | None:
    x = equation.state
    if len(equation.noise) != 1 or not equation.is_autonomous:
        return None
    (entry,) = equation.noise.values()
    term, drift = monomial(midway(entry), x), powers(midway(equation.drift), x)
    if not term or drift is None or term[0] == 1 or depends(term[0], [TIME, PERIOD_TIME]):
        return None
    (p, c), n = term, sp.expand(2 - 2 * term[0])
    a = drift.get(1 - n, ZERO)
    if set(drift) - {1 - n, ONE} or (a == 0 and p == 0):
        return None
    process = SquareRootProcess(n * a + n * (n - 1) * squared(c) / 2, -n * drift.get(ONE, ZERO), n * c)
    return _SquareRootForm(process, n, a)


def power_of_square_root(equation: Equation, may_reach_zero: bool) -> Move | None:
    """Steps dx = (a x^(2p−1) + bx) dt + c x^p dB through v = x^n with n = 2 − 2p, a square-root process.

    That is x itself for Cox–Ingersoll–Ross, the square of a Bessel process and the reciprocal of a 3/2 one.
    """
    if not (form := _as_square_root(equation)):
        return None
    x, (k,), (process, n, a) = equation.state, equation.noise, form
    v, conditions = raised(fn.maximum(x, ZERO), n), [starts_nonnegative(x)]
    if may_reach_zero and n.is_positive:
        draw = process.quadratic_exponential(v, equation.driven[k])
        conditions.append(at_all_times(process.inflow, f"the drift of {x} pushes it below zero"))
    else:
        draw = process.squared_gaussian(v, equation.driven[k])
        margin = 4 * process.inflow - (1 - ROUNDING) * process.volatility**2
        fix = "Use quadratic_exponential."
        conditions.append(at_all_times(margin, f"the noise of {x} outweighs its drift at zero", fix))
    if n != 1:
        # Without this much inflow v reaches zero: x explodes if n < 0, and is absorbed if it has no drift.
        needs_inflow = ONE if a == 0 else fn.less(n, ZERO)
        margin = needs_inflow * (2 * process.inflow - process.volatility**2)
        conditions.append(
            at_all_times(
                margin, f"{x} is absorbed at zero or explodes", "Use quadratic_exponential or euler."
            )
        )
        conditions.append(at_all_times(fn.absolute(n) - ROUNDING, f"the noise of {x} is proportional to it"))
        is_interior = not (may_reach_zero and n.is_positive)
        # In the CEV model v has a density like v^(1/|n|) at zero, where x = v^(1/n) has its pole.
        order = 2 if a != 0 and is_interior else 1
        return Move(
            raised(draw.value, 1 / n), order, tuple(conditions), is_interior=is_interior, has_root=True
        )
    integral = _integral(process, v, draw.value)
    # Andersen's step has order 2 away from zero. Where paths linger there its bias falls more like h.
    order = 1 if may_reach_zero else 2
    return Move(draw.value, order, tuple(conditions), integral, (process, draw), has_root=True)


def noncentral_chi_squared(equation: Equation) -> Move | None:
    """Steps dv = (a − kv) dt + s√v dB by its exact law, with the coefficients of the step's middle.

    The state is v, a negative power of it, or a power that is not absorbed at zero, as a Bessel process is.
    """
    form, matched = _as_square_root(equation), power_of_square_root(equation, may_reach_zero=True)
    if not (form and matched):
        return None
    (process, n, inflow), (k,) = form, equation.noise
    if not (n == 1 or n.is_negative or (n.is_positive and inflow != 0)):
        return None
    shape = sp.cancel(2 * process.inflow / process.volatility**2)
    absorption, immigration = Absorption.of(HALF, equation.name), Immigration.of((shape,), equation.name)
    v = raised(fn.maximum(equation.state, ZERO), n)
    time = process.volatility**2 * decayed_time(process.rate, STEP)
    y = sign_of(process.volatility) * equation.driven[k]
    value = absorption.after(v * fn.exp(-process.rate * STEP), time, y) + time / 2 * immigration.at(0)
    is_exact = equation.is_constant(sp.Tuple(shape, process.rate, process.volatility))
    noisy = Condition(process.volatility**2 - TINY, f"{equation.state} has no noise")
    return Move(
        raised(value, 1 / n),
        math.inf if is_exact else 2,
        (*matched.conditions, noisy) if is_exact and shape != 0 else matched.conditions,
        _integral(process, v, value) if n == 1 else None,
        (process, process.drawn_exactly(v, value)) if n == 1 else None,
        has_root=True,
        is_interior=bool(n.is_negative),
        has_pole=bool(n.is_negative),
        laws=(absorption, immigration),
    )


def _integral(process: SquareRootProcess, v: Expr, last: Expr) -> Expr:
    """Returns the linear estimate of ∫v dt from the two ends of a step."""
    inflow = fn.maximum(process.inflow * inflow_weight(process.rate, STEP), ZERO)
    return end_weight(process.rate, STEP) * (v + last) + inflow


def ornstein_uhlenbeck(equation: Equation) -> Move | None:
    """Steps dx = (a − kx) dt + Σ c dB by its Gaussian transition."""
    x, drift = equation.state, powers(midway(equation.drift), equation.state)
    if drift is None or set(drift) - {ZERO, ONE} or depends(sp.Tuple(*equation.noise.values()), [x]):
        return None
    if not _is_plain(equation):
        return None
    inflow, rate = drift.get(ZERO, ZERO), -drift.get(ONE, ZERO)
    shock = fn.sqrt(decayed_time(2 * rate, STEP)) * midway(equation.shock(equation.noise))
    value = x * fn.exp(-rate * STEP) + inflow * decayed_time(rate, STEP) + shock
    if not equation.is_autonomous:
        return Move(value, 1)
    integral = end_weight(rate, STEP) * (x + value) + inflow * inflow_weight(rate, STEP)
    return Move(value, 2, integral=integral, is_interior=True)


def proportional(equation: Equation) -> Move | None:
    """Steps dx = (a + bx) dt + x Σ c dB exactly in log x, between two halves of the inflow a."""
    x, drift = equation.state, powers(midway(equation.drift), equation.state)
    terms = {k: monomial(midway(entry), x) for k, entry in equation.noise.items()}
    loadings = {k: term[1] for k, term in terms.items() if term and term[0] == 1}
    if drift is None or set(drift) - {ZERO, ONE} or len(loadings) < len(terms) or not _is_plain(equation):
        return None
    growth = drift.get(ONE, ZERO) - equation.model.covariation(loadings, loadings) / 2
    inflow = drift.get(ZERO, ZERO) * STEP / 2
    value = (x + inflow) * fn.exp(growth * STEP + ROOT_STEP * equation.shock(loadings)) + inflow
    order = 2 if equation.is_autonomous else 1
    return Move(value, order, is_interior=equation.is_autonomous, is_logarithmic=inflow == 0)


def euler(equation: Equation) -> Move:
    """Steps any state by Euler's method with full truncation."""
    change = STEP * equation.drift + ROOT_STEP * equation.shock(equation.noise)
    floors = {x: fn.maximum(x, ZERO) for x in equation.model.kept_nonnegative}
    return Move(equation.state + substitute(change, floors), 1)


def _is_plain(equation: Equation) -> bool:
    """Returns whether the coefficients hold on both sides of zero, or the state cannot change sides."""
    x, coefficients = equation.state, sp.Tuple(equation.drift, *equation.noise.values())
    if contains(coefficients, (*fn.KINKS, fn.sqrt, fn.power), [x]):
        return False
    is_geometric = all(substitute(c, {x: ZERO}) == 0 for c in coefficients)
    return is_geometric or x not in equation.model.nonnegative
