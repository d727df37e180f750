"""A formula for the gradient holds only under conditions, and a problem that breaks them is refused."""

import numpy as np
import sympy as sp

from vrcli.errors import ConfigError
from vrcli.estimators.gradient.malliavin import matrix_at
from vrcli.kernels import Array
from vrcli.problem import Model, Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends
from vrcli.symbolic.functions import Symbol

# Unit rows of the diffusion count as dependent if a singular value is below this, which is a little above the
# square root of the rounding error in a correlation matrix.
_RANK_TOLERANCE = 1e-7


def require_pathwise(model: Model, instead: str) -> None:
    """Refuses a model whose value is not a continuous function of the initial state on each path."""
    require_continuous_rates(model)
    if model.has_jump_in_payoff:
        what = "the payoff"
    elif contains(_assignments_to_dynamics(model), fn.DISCONTINUITIES, model.markov_state):
        what = "an event"
    else:
        return
    raise ConfigError(
        f"{what} is discontinuous (it has a comparison, where, sign or floor of the state), and a "
        "pathwise derivative misses what the jump contributes",
        f"Use {instead}. If it is in fact continuous, write it with max, min or abs.",
    )


def _assignments_to_dynamics(model: Model) -> sp.Tuple:
    """Returns the values that events give to the SDE's own states."""
    assignments = (assignment for event in model.events for assignment in event.assignments)
    return sp.Tuple(*(value for symbol, value in assignments if symbol in model.states))


def require_continuous_rates(model: Model) -> None:
    """Refuses a jump in a coefficient, the discount or the source, which every formula differentiates."""
    rates = {
        "drift": model.drift,
        "diffusion": [entry for row in model.diffusion for entry in row],
        "discount": [model.discount],
        "source": [model.source],
    }
    for name, exprs in rates.items():
        if contains(sp.Tuple(*exprs), fn.DISCONTINUITIES, model.markov_state):
            raise ConfigError(
                f"the {name} is discontinuous in the state, and the variational equations miss its jump",
                "Smooth the jump, with tanh for instance. If there is none, write it with max, min or abs.",
            )


def require_regular_diffusion(problem: Problem, instead: str) -> None:
    """Refuses a σ that has no right inverse at the start, or where a nonnegative state reaches zero."""
    model = problem.model.with_coefficients_floored()
    require_continuous_rates(model)
    factor, dimension = matrix_at(model.factor, problem.start), len(model.states)
    places = {"at the start": {}, **{f"where {x} reaches zero": {x: 0.0} for x in model.nonnegative}}
    for place, changes in places.items():
        rank = _rank(matrix_at(model.diffusion, {**problem.start, **changes}) @ factor) if model.noises else 0
        if rank < dimension:
            states = "1 state" if dimension == 1 else f"{dimension} states"
            raise ConfigError(
                f"the diffusion is singular {place} (rank {rank} for {states}), and Malliavin weights need "
                "its inverse",
                f"Use {instead}.",
            )


def require_unseen_start(dynamics: Dynamics, wrt: Symbol, instead: str) -> None:
    """Refuses path state that sees a change in `wrt` before the weights have absorbed it."""
    model, starts = dynamics.model, dict(zip(dynamics.state, dynamics.initial, strict=True))
    first_set_later = {
        symbol for event in model.events if not event.at_start for symbol, _ in event.assignments
    }
    for carried in model.path_states:
        # These kinds hold a mere placeholder until their first date, which overwrites it.
        is_overwritten = isinstance(carried.written, fn.at_date | fn.running_min | fn.running_max)
        keeps_start = not (is_overwritten and carried.symbol in first_set_later)
        if carried.watched != 0 or (keeps_start and depends(starts[carried.symbol], [wrt])):
            cause = "the payoff looks at the path from time 0, which Malliavin weights cannot move"
            raise ConfigError(cause, f"Use {instead}.")


def _rank(matrix: Array) -> int:
    """Returns the rank with each row scaled to length 1, so that the units of the states do not matter."""
    lengths = np.linalg.norm(matrix, axis=1)
    usable = np.isfinite(lengths) & (lengths > 0)
    if not usable.any():
        return 0
    return int(np.linalg.matrix_rank(matrix[usable] / lengths[usable, None], _RANK_TOLERANCE))
