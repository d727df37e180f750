"""These schemes draw each state from a law on its own domain that has the right mean and variance.

The factors move first, each by the first rule that fits it. The assets follow, and then the integrals. The
weak order is 2 if the factors are independent and each has a rule of order 2, and otherwise 1.
"""

import functools
import itertools
import math
from collections import Counter
from dataclasses import replace
from enum import Enum, auto

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.problem import TIME, Model
from vrcli.problem.edges import guarded
from vrcli.schemes import factors as rules
from vrcli.schemes.absorption import Absorption
from vrcli.schemes.assets import Factors, asset_move, loadings_on_motions
from vrcli.schemes.base import STEP, Condition, Noise, Scheme, Step, increments
from vrcli.schemes.gamma import tabulate
from vrcli.schemes.laws import GAUSSIAN, RESIDUAL, Law
from vrcli.schemes.moves import ROUNDING, Equation, Move
from vrcli.schemes.roles import Asset, roles_of, with_factors_first
from vrcli.schemes.roots import between_roots
from vrcli.schemes.shifting import from_edges, in_own_states
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, derivative
from vrcli.symbolic.functions import HALF, ONE, Expr, Symbol
from vrcli.symbolic.powers import monomial, powers


class RootLaw(Enum):
    """This is the law of a state with a root in its noise. Andersen's serves where χ² does not apply."""

    SQUARED_GAUSSIAN = auto()
    QUADRATIC_EXPONENTIAL = auto()
    CHI_SQUARED = auto()


def moment_matching_step(model: Model, law: Law, root_law: RootLaw) -> Step:
    """Returns the step."""
    return in_own_states(model, _step_from_zero(from_edges(model), law, root_law))


def _prepared(model: Model) -> Model:
    return with_factors_first(model).with_coefficients(lambda row: guarded(row, model.edges))


def _step_from_zero(model: Model, law: Law, root_law: RootLaw) -> Step:
    may_reach_zero, is_chi_squared = root_law != RootLaw.SQUARED_GAUSSIAN, root_law == RootLaw.CHI_SQUARED
    roles, (noise, driven) = roles_of(model), increments(model, law)
    assets = [asset for asset in roles.assets if may_reach_zero or asset.exponent == 1]
    others = [model.states.index(asset.state) for asset in roles.assets if asset not in assets]
    equations = [_equation(model, i, driven) for i in (*roles.factors, *others)]
    moves = {
        each.state: _factor_move(each, may_reach_zero, is_chi_squared, each.state in roles.volatilities)
        for each in equations
    }
    factors = Factors(model, dict(moves), noise.symbols)

    users = Counter(w for asset in assets for w in loadings_on_motions(asset, model))
    shared = {w for w, count in users.items() if count > 1}
    for number, asset in enumerate(assets):
        if asset.exponent == 1 or not (is_chi_squared and _is_alone(asset, factors, shared)):
            moves[asset.state] = asset_move(asset, factors, shared, absorption=None)
            continue
        moves[asset.state] = asset_move(
            asset, factors, shared, Absorption.of(asset.exponent, f"absorbed{number}")
        )
        if not depends(sp.Tuple(asset.growth, *asset.loadings), [TIME]):
            moves[asset.state] = replace(moves[asset.state], weak_order=math.inf)
    laws = [each for move in moves.values() for each in move.laws]
    if is_chi_squared and not laws:
        raise ConfigError(
            "no state has a noncentral χ² law near a root of its noise", "Use quadratic_exponential."
        )
    residuals = tuple(z for each in laws for z in each.gaussians)
    quantiles = tuple(quantile for each in laws for quantile in each.quantiles)
    table = tuple(symbol for each in quantiles for symbol in each.table)
    moved = Factors(model, dict(moves), noise.symbols)
    moves |= {model.states[i]: _integral_move(moved, i) for i in roles.integrals}

    is_stochastic = any(depends(sp.Tuple(*asset.loadings), model.states) for asset in assets)
    if not is_stochastic and not any(move.has_root for move in moves.values()):
        cause = "no state has a root of itself in its noise, or a stochastic volatility"
        raise ConfigError(f"there are no moments to match: {cause}", "Use splitting or euler.")
    return Step(
        tuple(moves[x].value for x in model.states),
        (noise, Noise(RESIDUAL, residuals)) if residuals else (noise,),
        table,
        functools.partial(tabulate, quantiles) if table else None,
        is_continuous=not laws,
        logarithmic=tuple(x for x in model.states if moves[x].is_logarithmic),
        interior=tuple(x for x in model.states if moves[x].is_interior),
        exact_means=tuple(asset.state for asset in assets if _has_exact_mean(asset, factors)),
        exact_mean_conditions=tuple(_below_one(asset) for asset in assets if asset.exponent != ONE),
        weak_order=min(
            _order_together(model, equations, moves), *(move.weak_order for move in moves.values())
        ),
        conditions=tuple(condition for move in moves.values() for condition in move.conditions),
        differentiates_noise=any(_expands_volatility(asset, factors) for asset in assets),
        table_holds_for_parts=True,
        inflows=tuple((x, shape) for x, move in moves.items() for shape in move.inflows),
        has_pole=any(move.has_pole for move in moves.values()),
        factor_rates=tuple(
            -derivative(each.drift, each.state) for each in equations if each.noise and _moves_others(each)
        ),
    )


def _moves_others(equation: Equation) -> bool:
    """Returns whether the state enters the equation of another."""
    model = equation.model
    rows = zip(model.states, model.drift, model.diffusion, strict=True)
    return any(
        depends(sp.Tuple(drift, *row), [equation.state]) for x, drift, row in rows if x != equation.state
    )


def _equation(model: Model, state: int, driven: tuple[Expr, ...]) -> Equation:
    noise = {k: entry for k, entry in enumerate(model.diffusion[state]) if entry != 0}
    return Equation(model, model.states[state], model.drift[state], noise, driven)


def _factor_move(equation: Equation, may_reach_zero: bool, is_chi_squared: bool, is_volatility: bool) -> Move:
    exact = rules.noncentral_chi_squared(equation) if is_chi_squared else None
    # An asset recovers its noise from the step of its volatility, which a power of a χ² draw does not allow.
    if exact and is_volatility and not exact.square_root:
        exact, is_chi_squared = None, False
    move = (
        rules.ornstein_uhlenbeck(equation)
        or rules.proportional(equation)
        or exact
        or rules.power_of_square_root(equation, may_reach_zero)
    )
    if move is None and (move := between_roots(equation, is_chi_squared)) and not may_reach_zero:
        cause = f"squared_gaussian does not apply: no power of {equation.state} is a square-root process"
        raise ConfigError(cause, "Use quadratic_exponential.")
    return move or rules.euler(equation)


def _integral_move(moved: Factors, state: int) -> Move:
    """Returns the move of a state without noise: a quadrature, or Heun's step if its drift depends on it."""
    x, drift = moved.model.states[state], moved.model.drift[state]
    is_smooth = not contains(drift, fn.KINKS + fn.DISCONTINUITIES, moved.model.states)
    if not depends(drift, [x]):
        return Move(x + moved.integrated(drift), 2 if is_smooth else 1)
    predicted = Move(x + STEP * moved.floored(drift), 1)
    both = replace(moved, moves=moved.moves | {x: predicted})
    return Move(x + STEP / 2 * (both.floored(drift) + both.at_end(drift)), 2 if is_smooth else 1)


def _is_alone(asset: Asset, factors: Factors, shared: set[int]) -> bool:
    """Returns whether the asset is independent of every other state with noise."""
    motions = loadings_on_motions(asset, factors.model)
    if depends(sp.Tuple(asset.growth, *asset.loadings), factors.model.states):
        return False
    return not any(w in shared or factors.driven_by[w] for w in motions)


def _expands_volatility(asset: Asset, factors: Factors) -> bool:
    """Returns whether the asset's step may have the Itô–Taylor expansion of a loading that is no power."""
    shared = ((factors.alone_on(w), c) for w, c in loadings_on_motions(asset, factors.model).items())
    return any(x is not None and factors.moves[x].is_interior and not powers(c, x) for x, c in shared)


def _has_exact_mean(asset: Asset, factors: Factors) -> bool:
    """Returns whether the asset is proved to have the same mean on every grid as in the SDE.

    The step is always a martingale, up to growth. The SDE is one for a proportional asset with an affine
    variance. It is also one for an exponent p < 1 and a volatility σ that has all moments, since σ²x^2p ≤ x²
    + σ^(2/(1 − p)) then bounds the second moment of x.
    """
    states = factors.model.states
    if asset.is_logarithm or depends(asset.growth, (*states, TIME)):
        return False
    for loading in asset.loadings:
        for x in (x for x in states if depends(loading, [x])):
            term, move = monomial(loading, x), factors.moves[x]
            if not term or depends(term[1], states):
                return False
            if asset.exponent == ONE:
                is_proved = move.square_root and term[0] == HALF
            else:
                is_linear = move.is_interior and not move.has_root
                is_proved = term[0].is_positive and (move.square_root or is_linear)
            if not is_proved:
                return False
    return True


def _below_one(asset: Asset) -> Condition:
    cause = f"{asset.state} may be a strict local martingale at an exponent of 1"
    return Condition(1 - ROUNDING - asset.exponent, cause)


def _order_together(model: Model, equations: list[Equation], moves: dict[Symbol, Move]) -> float:
    """Returns the weak order that the factors allow jointly.

    Correlated Gaussians give two factors their covariance to second order only if neither has a root.
    """
    for first, second in itertools.combinations(equations, 2):
        has_root = moves[first.state].has_root or moves[second.state].has_root
        if has_root and model.covariation(first.noise, second.noise) != 0:
            return 1
    return math.inf if model.has_continuous_coefficients else 0.5


QUADRATIC_EXPONENTIAL = Scheme(
    "quadratic_exponential",
    "Andersen's step, for states with a root in their noise that may reach it",
    GAUSSIAN,
    1,
    functools.partial(moment_matching_step, root_law=RootLaw.QUADRATIC_EXPONENTIAL),
    prepare=_prepared,
    has_regular_bias=False,
)
NONCENTRAL_CHI_SQUARED = Scheme(
    "noncentral_chi_squared",
    "The exact law of square-root and CEV processes, for the chance of being at or near a root",
    GAUSSIAN,
    1,
    functools.partial(moment_matching_step, root_law=RootLaw.CHI_SQUARED),
    prepare=_prepared,
    has_regular_bias=False,
)
SQUARED_GAUSSIAN = Scheme(
    "squared_gaussian",
    "Second order for stochastic volatility, and for square-root processes that keep away from zero",
    GAUSSIAN,
    2,
    functools.partial(moment_matching_step, root_law=RootLaw.SQUARED_GAUSSIAN),
    prepare=_prepared,
)
