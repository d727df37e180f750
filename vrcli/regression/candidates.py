"""A control variate tries the automatic basis at a few lengths, and keeps the one that is most efficient.

It fits the coefficients of a martingale, which are σᵀ∇u to leading order for a value function u. So the
ranking also has the rewards' own σᵀ∇g and the entries of σ. The complexities and lengths were chosen among
a few alternatives by variance × cost on the European problems in configs/.
"""

from vrcli.meter import derived
from vrcli.problem import HORIZON, TIME, Model
from vrcli.regression.automatic import HIGHEST_POWER, automatic_basis
from vrcli.regression.building_blocks import reward_volatilities, subexpressions, varying_diffusion
from vrcli.regression.functions import Functions, Ranked
from vrcli.regression.standardisation import standardised
from vrcli.schemes import STEP
from vrcli.symbolic import functions as fn

_TIME_LEFT = HORIZON - TIME + STEP / 2
"""The extra half step keeps a smoothed kink from having zero width at the horizon."""

_REWARD_VOLATILITY = 0.6
"""The complexity of σᵀ∇g, which is the exact coefficient at the horizon."""
_FEW_STATES, _ONE_OF_MANY = 3, 1.7
"""Up to this many states each has complexity 1. With more, each has the second value, which puts it just
before the squares and puts the many products of two states late."""
_SQUARE, _PER_POWER = 1.81, 0.18
"""The complexity of z², and that of each further power. In d dimensions the pure powers are far fewer than
the mixed ones, so they join first."""
_SUBEXPRESSION = 2.05
"""The complexity of a call, such as sin(X), inside the payoff or the source."""
_DIFFUSION, _PER_DIFFUSION_POWER = 2.1, 0.1
"""The complexity of an entry of σ, and that of each of the two powers of its state that may multiply it."""
_MOST_MIXED_STATES = 8
"""With more states than this, a basis of affordable length holds too few of their products to help."""


@derived
def control_variate_bases(model: Model) -> tuple[Functions, ...]:
    """Returns nested bases, the smallest first."""
    state = model.markov_state
    z = dict(zip(state, standardised(state, clamped=True), strict=True))
    volatilities = reward_volatilities(model)
    further = [Ranked(_REWARD_VOLATILITY, fn.finite_or_zero(f)) for f in volatilities]
    for k in range(2, HIGHEST_POWER + 1):
        further += [Ranked(_SQUARE + _PER_POWER * (k - 2), z[x] ** k) for x in state]
    further += [Ranked(_SUBEXPRESSION, fn.finite_or_zero(f)) for f in subexpressions(model)]
    for x, entry in varying_diffusion(model):
        for k in range(3):
            complexity = _DIFFUSION + _PER_DIFFUSION_POWER * k
            further.append(Ranked(complexity, fn.finite_or_zero(entry * z[x] ** k)))

    return tuple(
        automatic_basis(
            model,
            size,
            payoff=model.payoff,
            time_left=_TIME_LEFT,
            saturate=False,
            use_indices=False,
            state_complexities=dict.fromkeys(state, 1.0 if len(state) <= _FEW_STATES else _ONE_OF_MANY),
            further_functions=further,
        ).functions
        for size in _sizes(dimension=len(state), volatilities=len(volatilities))
    )


def _sizes(*, dimension: int, volatilities: int) -> tuple[int, ...]:
    """Returns the lengths to try.

    The first has room for the constant, the payoff, its volatilities, the states and two more. The second
    adds about six functions of each state, and the third leaves room for mixed powers, if they are few.
    """
    small = 2 + volatilities + dimension + 2
    if dimension == 1:
        return small, small + 7
    medium = small + min(6 * dimension, 28)
    if dimension > _MOST_MIXED_STATES:
        return small, medium
    return small, medium, medium * 4 // 3
