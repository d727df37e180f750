"""Between the ends of a step, a diffusion is nearly a Brownian bridge, whose extremum has a known law."""

from typing import NamedTuple

from vrcli.problem import TIME, Model
from vrcli.problem.path_state import Extremum
from vrcli.schemes import STEP, Step
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, simplified, substitute, variables
from vrcli.symbolic.functions import Expr, Symbol


class Reached(NamedTuple):
    """The extremum inside a step, and whether its law is exactly the diffusion's."""

    value: Expr
    is_exact: bool


def bridge_extremum(
    model: Model, step: Step, after: dict[Symbol, Expr], extremum: Extremum, exponential: Symbol
) -> Reached:
    """Returns (a + b ± √((b − a)² + 2σ²hE))/2 for the ends a and b (Pagès, 2007, section 5.3).

    E is an exponential variable. This is exact for a Brownian motion with drift, so a geometric one is
    bridged in its logarithm.
    """
    watched = extremum.watched
    is_geometric = watched in step.logarithmic
    if is_geometric:
        coordinate, rise = fn.log(watched), fn.log(after[watched] / watched)
    else:
        coordinate, rise = watched, substitute(watched, after) - watched
    loadings = model.loadings(coordinate)
    variance = model.covariation(loadings, loadings)
    spread = fn.sqrt(rise**2 + 2 * fn.absolute(variance) * STEP * exponential)
    if is_geometric:
        reached = watched * fn.exp((rise + extremum.side * fn.sign(watched) * spread) / 2)
    else:
        reached = watched + (rise + extremum.side * spread) / 2

    moving = (*model.markov_state, TIME)
    is_exact = (
        variables(watched).isdisjoint(carried.symbol for carried in model.path_states)
        and not any(
            depends(simplified(rate), moving) for rate in (model.generator(coordinate), *loadings.values())
        )
        and not contains(watched, fn.DISCONTINUITIES + fn.KINKS, moving)
        # A tabulated step means that another state remembers the path between the ends, unknown to E.
        and not depends(rise, step.table)
    )
    return Reached(reached, is_exact)
