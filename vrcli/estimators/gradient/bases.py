"""A fitted value that will be differentiated needs only the smooth part of the automatic basis."""

import math

from vrcli.meter import derived
from vrcli.problem import Model
from vrcli.regression.building_blocks import reward_volatilities
from vrcli.regression.candidates import control_variate_bases
from vrcli.regression.functions import Functions, distinct, monomials
from vrcli.regression.standardisation import standardisation_symbols, standardised
from vrcli.symbolic.algebra import contains, depends
from vrcli.symbolic.functions import DISCONTINUITIES, finite_or_zero

_HIGHEST_DEGREE = 4
"""The derivative of a fitted power above this is mostly noise."""
_MOST_MONOMIALS = 70
"""This bounds the cost of a gradient. It is the number of monomials of degree 4 in four dimensions."""


@derived
def differentiable(model: Model, candidates: tuple[Functions, ...]) -> tuple[Functions, ...]:
    """Returns nested bases in which plain polynomials replace the candidates' clamped powers and jumps.

    A jump has no derivative and a clamped power has none in the tails, so whatever they explained of the
    value would be missing from its gradient.
    """
    state = model.markov_state
    standardisation = standardisation_symbols(len(state))

    def smooth_part(functions: Functions) -> Functions:
        return tuple(
            f
            for f in functions
            if not depends(f, standardisation) and not contains(f, DISCONTINUITIES, state)
        )

    degree = _HIGHEST_DEGREE
    while degree > 1 and math.comb(len(state) + degree, degree) > _MOST_MONOMIALS:
        degree -= 1
    z = standardised(state)
    quadratics, polynomials = monomials(z, min(degree, 2)), monomials(z, degree)
    # The first basis leaves out the smoothed kinks and the entries of σ, whose slopes can be steep.
    rewards = distinct(map(finite_or_zero, (model.payoff, *reward_volatilities(model))))
    left_out = set(control_variate_bases(model)[0]) - set(rewards)
    fewest = [f for f in smooth_part(candidates[0]) if f not in left_out]
    most = smooth_part(candidates[-1])
    bases = (distinct(quadratics, fewest), distinct(quadratics, most), distinct(polynomials, most))
    return tuple(dict.fromkeys(bases))
