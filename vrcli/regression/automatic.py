"""An automatic basis is the first few of a list of functions of the problem, ranked by complexity.

Complexity is on the scale of a polynomial's degree: a coordinate that the payoff depends on has 1, and those
of a product's factors add up. The other complexities are heuristic. They set only the order in which
functions join the basis, so they affect a variance or a duality gap, and never the validity of a result.
"""

from collections.abc import Mapping, Sequence

from vrcli.problem import Model
from vrcli.regression.building_blocks import quadratic_spline, smoothed, switching_functions
from vrcli.regression.functions import Family, Functions, Ranked, distinct, products, simplest_first
from vrcli.regression.standardisation import standardised
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, variables
from vrcli.symbolic.functions import Expr

HIGHEST_POWER = 6
_HIGHEST_COMPLEXITY = 7.0
_SWITCH = 0.4
"""The complexity of the smoothed step at one of the payoff's kinks or jumps."""
_PAYOFF = 0.5
"""The complexity of the payoff itself."""
_KNOTS = (0.0, -1.0, 1.0, -0.5, 0.5, -1.5, 1.5, -2.0, 2.0)
"""The knots of the splines, in standard deviations, in the order in which they join."""
_PER_KNOT = 0.15
"""The complexity of each spline above that of the one before."""
_SATURATION = 3
"""A saturated coordinate z/√(1 + (z/3)²) stays within this many standard deviations of the mean."""
_UNSATURATED = 0.5
"""The complexity of a plain coordinate above that of its saturated form. It lets a fit grow in the tails."""


def automatic_basis(
    model: Model,
    size: int,
    *,
    payoff: Expr,
    time_left: Expr,
    saturate: bool,
    use_indices: bool,
    state_complexities: Mapping[Expr, float] | None = None,
    further_switches: Sequence[Ranked] = (),
    further_functions: Sequence[Ranked] = (),
) -> Family:
    """Returns the `size` simplest functions for a payoff that is `time_left` ahead.

    They are the payoff, any `further_functions`, and the products of three kinds of factor: a power of each
    coordinate, a spline in one that the payoff depends on, and a smoothed shape at each kink or jump.

    The coordinates are the states and, with `use_indices`, the indices of `Family`. They are clamped to their
    usual range, and with `saturate` they also level off smoothly inside it. `state_complexities` can bring
    forward states that the payoff does not name, and `further_switches` are smoothed like its own kinks.
    """
    state = model.markov_state
    switches = switching_functions(payoff, state)
    arguments = switches or [payoff]
    combinations = [x for x in arguments if len(variables(x) & set(state)) > 1]
    # A payoff need not be defined between its dates: one with integral(S)/t is not at time 0.
    indices = tuple(map(fn.finite_or_zero, combinations)) if use_indices else ()
    in_payoff = {*indices, *(x for each in arguments if each not in combinations for x in variables(each))}

    # The more states there are, the later the others join, and the later the splines do.
    outside_payoff = 1.2 + 0.1 * min(len(state), 12)
    first_spline = 1.5 + 0.5 * min(len(state), 4)
    powers, splines, on_their_own = [], [], list(further_functions)
    if depends(payoff, state):
        on_their_own.append(Ranked(_PAYOFF, fn.finite_or_zero(payoff)))
    coordinates = (*state, *indices)
    plain, clamped = standardised(coordinates), standardised(coordinates, clamped=True)
    for x, unclamped, z in zip(coordinates, plain, clamped, strict=True):
        complexity = 1.0 if x in in_payoff else (state_complexities or {}).get(x, outside_payoff)
        if saturate:
            z = z / fn.sqrt(1 + z**2 / _SATURATION**2)
            on_their_own.append(Ranked(complexity + _UNSATURATED, unclamped))
        powers.append([Ranked(k * complexity, z**k) for k in range(1, HIGHEST_POWER + 1)])
        if x in in_payoff:
            for k, knot in enumerate(_KNOTS):
                splines.append(Ranked(first_spline + _PER_KNOT * k, quadratic_spline(z, knot)))

    all_switches = [*(Ranked(_SWITCH, switch) for switch in switches), *further_switches]
    shapes = [_shapes(model, switch, time_left) for switch in all_switches]
    ranked = simplest_first(
        products([*powers, *shapes, splines], _HIGHEST_COMPLEXITY),
        sorted(on_their_own, key=lambda each: each.complexity),
    )
    functions = distinct((each.function for each in ranked), most=size)
    return Family(functions, indices=indices, direction=_direction(model, arguments[0]))


def _shapes(model: Model, switch: Ranked, time_left: Expr) -> list[Ranked]:
    """Returns the smoothed step at a switch, then the shapes that correct its position, width and skew."""
    smooth = smoothed(model, switch.function, time_left)
    if smooth is None:
        return []
    above_the_step = [
        Ranked(0.0, smooth.step),
        Ranked(0.7, fn.finite_or_zero(smooth.width * smooth.bump)),
        Ranked(0.9, smooth.ramp),
        Ranked(1.5, smooth.step * smooth.bump),
        Ranked(2.2, smooth.bump**2),
        Ranked(3.0, smooth.step * smooth.bump**2),
    ]
    return [Ranked(switch.complexity + shape.complexity, shape.function) for shape in above_the_step]


def _direction(model: Model, argument: Expr) -> Functions:
    """Returns σᵀ∇ of the payoff's argument if several Brownian motions move it, and otherwise nothing."""
    loadings = tuple(map(fn.finite_or_zero, model.volatility(argument)))
    driving = [loading for loading in loadings if loading != 0]
    return loadings if len(driving) > 1 else ()
