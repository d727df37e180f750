"""Each rule here steps one kind of state with one Gaussian variable, and keeps it on its domain.

A rule returns None for a state of another kind. Other states are held at their values at the step's start.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp

from vrcli.problem import TIME, Model
from vrcli.schemes.base import ROOT_STEP, STEP, Condition, dot, midway
from vrcli.schemes.decay import decayed_time, end_weight, inflow_weight
from vrcli.schemes.square_root import TINY, Draw, SquareRootProcess, quadratic_exponential
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, derivative, substitute, substitute_all
from vrcli.symbolic.functions import HALF, ONE, PERIOD_TIME, ZERO, Expr, Symbol
from vrcli.symbolic.powers import monomial, powers, raised, squared

# This lets s² = 4a pass whichever way it is rounded.
_ROUNDING = fn.number(1e-12)


@dataclass(frozen=True)
class Equation:
    """This is dx = drift dt + Σ noise_k dB_k for one state of a model. `driven` holds each ΔB/√h."""

    model: Model
    state: Symbol
    drift: Expr
    noise: dict[int, Expr]
    driven: Sequence[Expr]

    @property
    def variance(self) -> Expr:
        if len(self.noise) == 1:
            return squared(*self.noise.values())
        crossed = [(k, n) for k in self.noise for n in self.noise if k != n]
        products = (self.noise[k] * self.noise[n] * self.model.correlation[k][n] for k, n in crossed)
        return sp.Add(*map(squared, self.noise.values()), *products)

    @property
    def is_autonomous(self) -> bool:
        """Whether no other state enters."""
        return not depends(sp.Tuple(self.drift, *self.noise.values()), set(self.model.states) - {self.state})

    def shock(self, loadings: dict[int, Expr]) -> Expr:
        """Returns Σ loadings_k ΔB_k/√h."""
        return dot(list(loadings.values()), [self.driven[k] for k in loadings])


@dataclass(frozen=True)
class Move:
    """This is a state's next value, with what the other states may use of it.

    `integral` estimates ∫x dt better than the trapezoidal rule. `square_root` is given if the state is itself
    such a process. An `interior` state does not reach a point where its coefficients have no derivative.
    """

    value: Expr
    weak_order: float
    conditions: tuple[Condition, ...] = ()
    integral: Expr | None = None
    square_root: tuple[SquareRootProcess, Draw] | None = None
    is_interior: bool = False
    is_logarithmic: bool = False
    has_root: bool = False


Rule = Callable[[Equation], Move | None]


def power_of_square_root(equation: Equation, may_reach_zero: bool) -> Move | None:
    """Steps dx = (a x^(2p−1) + bx) dt + c x^p dB through v = x^n with n = 2 − 2p, a square-root process.

    That is x itself for Cox–Ingersoll–Ross, the square of a Bessel process and the reciprocal of a 3/2 one.
    """
    x = equation.state
    if len(equation.noise) != 1 or not equation.is_autonomous:
        return None
    ((k, entry),) = equation.noise.items()
    term, drift = monomial(midway(entry), x), powers(midway(equation.drift), x)
    if not term or drift is None or term[0] == 1 or depends(term[0], [TIME, PERIOD_TIME]):
        return None
    (p, c), n = term, sp.expand(2 - 2 * term[0])
    a = drift.get(1 - n, ZERO)
    if set(drift) - {1 - n, ONE} or (a == 0 and p == 0):
        return None
    process = SquareRootProcess(n * a + n * (n - 1) * squared(c) / 2, -n * drift.get(ONE, ZERO), n * c)
    v, conditions = raised(fn.maximum(x, ZERO), n), [starts_nonnegative(x)]
    if may_reach_zero and n.is_positive:
        draw = process.quadratic_exponential(v, equation.driven[k])
        conditions.append(_condition(process.inflow, f"the drift of {x} pushes it below zero"))
    else:
        draw = process.squared_gaussian(v, equation.driven[k])
        margin = 4 * process.inflow - (1 - _ROUNDING) * process.volatility**2
        fix = "Use quadratic_exponential."
        conditions.append(_condition(margin, f"the noise of {x} outweighs its drift at zero", fix))
    if n != 1:
        # Without this much inflow v reaches zero: x explodes if n < 0, and is absorbed if it has no drift.
        needs_inflow = ONE if a == 0 else fn.less(n, ZERO)
        margin = needs_inflow * (2 * process.inflow - process.volatility**2)
        conditions.append(
            _condition(margin, f"{x} is absorbed at zero or explodes", "Use quadratic_exponential or euler.")
        )
        conditions.append(_condition(fn.absolute(n) - _ROUNDING, f"the noise of {x} is proportional to it"))
        is_interior = not (may_reach_zero and n.is_positive)
        return Move(raised(draw.value, 1 / n), 2, tuple(conditions), is_interior=is_interior, has_root=True)
    inflow = fn.maximum(process.inflow * inflow_weight(process.rate, STEP), ZERO)
    integral = end_weight(process.rate, STEP) * (v + draw.value) + inflow
    return Move(draw.value, 2, tuple(conditions), integral, (process, draw), has_root=True)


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


def between_roots(equation: Equation) -> Move | None:
    """Matches two moments with Andersen's law at the nearer end of [0, ∞), or of [0, L] for noise √(x(L −
    x)).

    The moments are right to second order in h for polynomial coefficients in x alone, and otherwise to first.
    """
    x, model = equation.state, equation.model
    if x not in model.kept_nonnegative or not equation.noise:
        return None
    drift, variance = equation.drift, _without_guards(equation.variance)
    terms = powers(variance, x)
    if not terms or any(p.is_nonpositive for p in terms) or all((p - 2).is_nonnegative for p in terms):
        return None
    mean, spread = x + STEP * drift, STEP * variance
    if equation.is_autonomous and drift.is_polynomial(x) and variance.is_polynomial(x):
        # The terms in h² go into a denominator where they would overshoot on a long step.
        slope = derivative(drift, x)
        rest = _generator(equation, variance, drift) - drift * slope
        mean = x + STEP * (drift + STEP / 2 * rest) / fn.maximum(1 - STEP / 2 * slope, HALF)
        second = STEP**2 * (_generator(equation, variance, variance) / 2 + variance * slope)
        spread = fn.where(
            fn.less(second, ZERO), spread**2 / (spread + fn.absolute(second) + TINY), spread + second
        )
    y = _unit_shock(equation)
    mean, spread, y = substitute_all(
        (mean, spread, y), {z: fn.maximum(z, ZERO) for z in model.kept_nonnegative}
    )
    mean, spread, conditions = fn.maximum(mean, ZERO), fn.maximum(spread, ZERO), [starts_nonnegative(x)]
    if set(terms) != {ONE, 2 * ONE} or depends(
        top := sp.cancel(-terms[ONE] / terms[2 * ONE]), (*model.states, TIME)
    ):
        return Move(quadratic_exponential(mean, spread, y).value, 1, tuple(conditions), has_root=True)
    # The second root is an end of the domain only if it is positive and the drift there points inwards.
    inwards = substitute(drift, {x: top})
    top = fn.where(fn.less(ZERO, top), top, 1 / TINY)
    conditions.append(_condition(top - x, f"{x} starts above the root of its noise"))
    conditions.append(
        _condition(
            fn.where(fn.less(top, 1 / TINY), _ROUNDING - inwards, ONE),
            f"the drift of {x} pushes it past the root of its noise",
        )
    )
    is_high = fn.less(top * HALF, mean)
    distance = fn.maximum(fn.minimum(mean, top - mean), ZERO)
    drawn = fn.minimum(quadratic_exponential(distance, spread, fn.where(is_high, -y, y)).value, top)
    return Move(fn.where(is_high, top - drawn, drawn), 1, tuple(conditions), has_root=True)


def euler(equation: Equation) -> Move:
    """Steps any state by Euler's method with full truncation."""
    change = STEP * equation.drift + ROOT_STEP * equation.shock(equation.noise)
    floors = {x: fn.maximum(x, ZERO) for x in equation.model.kept_nonnegative}
    return Move(equation.state + substitute(change, floors), 1)


def starts_nonnegative(x: Symbol) -> Condition:
    return Condition(x, f"{x} starts below zero")


def _condition(margin: Expr, cause: str, fix: str = "Use euler.") -> Condition:
    return Condition(substitute(margin, {STEP: ZERO}), cause, fix)


def _generator(equation: Equation, variance: Expr, expr: Expr) -> Expr:
    slope = derivative(expr, equation.state)
    return derivative(expr, TIME) + equation.drift * slope + variance * derivative(slope, equation.state) / 2


def _is_plain(equation: Equation) -> bool:
    """Whether the coefficients hold as written on both sides of zero, or the state cannot change sides."""
    x, coefficients = equation.state, sp.Tuple(equation.drift, *equation.noise.values())
    if contains(coefficients, (*fn.KINKS, fn.sqrt, fn.power), [x]):
        return False
    is_geometric = all(substitute(c, {x: ZERO}) == 0 for c in coefficients)
    return is_geometric or x not in equation.model.nonnegative


def _without_guards(variance: Expr) -> Expr:
    """Users write |e| or max(e, 0) under a root for the sake of steps that leave the domain."""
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
    signed = sp.Mul(
        *(c for c in sp.Mul.make_args(entry) if not isinstance(c.as_base_exp()[0], fn.sqrt | fn.power))
    )
    return fn.where(fn.less(signed, ZERO), -ONE, ONE) * equation.driven[k]
