"""The automatic basis, adapted to being differentiated."""

import math

from vrcli.meter import derived
from vrcli.problem import Model
from vrcli.regression.functions import Functions, distinct, monomials
from vrcli.regression.standardisation import standardisation_symbols, standardised
from vrcli.symbolic.algebra import contains, depends
from vrcli.symbolic.functions import DISCONTINUITIES

_MOST_MONOMIALS = 70


@derived
def differentiable(model: Model, candidates: tuple[Functions, ...]) -> tuple[Functions, ...]:
    """The candidates' functions of the problem's own expressions, beside polynomials of low degree.

    What a jump explains of the value is lost to its slope. So is what a clamped power explains, and the slope
    of a high power is mostly noise.
    """
    z, state = standardised(model.markov_state), model.markov_state
    placement = standardisation_symbols(len(state))
    fewest, most = (
        [f for f in functions if not depends(f, placement) and not contains(f, DISCONTINUITIES, state)]
        for functions in (candidates[0], candidates[-1])
    )
    degrees = [1, *(k for k in (2, 3, 4) if math.comb(len(z) + k, k) <= _MOST_MONOMIALS)]
    low, high = monomials(z, min(degrees[-1], 2)), monomials(z, degrees[-1])
    return tuple(dict.fromkeys((distinct(low, fewest), distinct(low, most), distinct(high, most))))
