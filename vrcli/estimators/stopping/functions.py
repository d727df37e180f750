"""The automatic basis for a stopping problem is the shared one, told which states have been sorted."""

import itertools
import math
from collections.abc import Sequence

from vrcli.estimators.stopping.symmetry import Classes, operands
from vrcli.meter import derived
from vrcli.problem import TIME, Model
from vrcli.problem.path_state import STOP_TIME, STOPPED
from vrcli.regression.automatic import automatic_basis
from vrcli.regression.building_blocks import switching_functions
from vrcli.regression.functions import Family, Ranked
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes, substitute, variables
from vrcli.symbolic.functions import ZERO, Expr, internal

TIME_LEFT = internal("time_left")
"""The time to the last exercise date. At that date it is the length of the last period, not zero."""

# Like the complexities of `automatic_basis`, these are heuristic and only order the functions.
_PER_RANK = 0.2
"""The complexity of a sorted state above that of the one ranked before it."""
_PER_CROSSING = 0.6
"""The complexity of the smoothed crossing of ranks r and r + 1 is this times 2r + 2."""
_MOST_CROSSINGS = 2
_EVENT_SWITCH = 0.6
"""The complexity of the smoothed step at a threshold of an event."""
_MOST_EVENT_SWITCHES = 2


@derived
def automatic(model: Model, classes: Classes, size: int) -> Family:
    """Returns at most `size` functions of a state in which each of `classes` is in falling order.

    A payoff on the best of several assets is then a payoff on the first. The others matter less the lower
    they rank, and the value changes fastest where two of the leaders are about to cross.
    """
    payoff, ranks = _payoff_on_sorted_states(model, classes)
    crossings = []
    for group in classes:
        for higher, lower in itertools.pairwise(model.states[i] for i in group):
            if higher in ranks and lower in ranks:
                complexity = _PER_CROSSING + _PER_CROSSING * (ranks[higher] + ranks[lower])
                crossings.append(Ranked(complexity, higher - lower))
    crossings.sort(key=lambda crossing: crossing.complexity)
    complexities = {x: 1 + _PER_RANK * rank for x, rank in ranks.items()}
    # Only paths that are still running are fitted, and on those these two are constant.
    complexities |= {STOPPED: math.inf, STOP_TIME: math.inf}
    return automatic_basis(
        model,
        size,
        payoff=payoff,
        time_left=TIME_LEFT,
        saturate=True,
        use_indices=True,
        state_complexities=complexities,
        further_switches=[*crossings[:_MOST_CROSSINGS], *_switches_of_events(model)],
    )


def _switches_of_events(model: Model) -> list[Ranked]:
    """Returns the thresholds in the events' conditions and payments that the state alone decides."""
    known = {TIME, *model.markov_state, *model.parameters}
    parts = (part for event in model.own_events for part in (event.condition, event.pay))
    found = dict.fromkeys(x for part in parts for x in switching_functions(part, model.markov_state))
    return [Ranked(_EVENT_SWITCH, x) for x in found if variables(x) <= known][:_MOST_EVENT_SWITCHES]


def _payoff_on_sorted_states(model: Model, classes: Classes) -> tuple[Expr, dict[Expr, int]]:
    """Replaces each maximum or minimum over a whole class by the member that attains it.

    Also return the rank of each member of such a class, counted from 0 at the end that the payoff uses.
    """
    payoff, ranks = substitute(model.payoff, {STOPPED: ZERO}), dict[Expr, int]()
    for group in classes:
        falling = [model.states[i] for i in group]
        for extremum, best_first in ((fn.minimum, falling[::-1]), (fn.maximum, falling)):
            innermost_first = [node for node in nodes(payoff) if isinstance(node, extremum)]
            for node in reversed(innermost_first):
                if kept := _without_dominated(operands(node), best_first):
                    payoff = substitute(payoff, {node: _nested(extremum, kept)})
                    ranks |= {x: rank for rank, x in enumerate(best_first)}
    return payoff, ranks


def _without_dominated(compared: Sequence[Expr], best_first: Sequence[Expr]) -> list[Expr]:
    """If x + c is among the operands for every x of a class, keep only the best of those, and the rest.

    The result is empty if there is no such c.
    """
    best, *others = best_first
    for operand in compared:
        shift = operand - best
        dominated = {x + shift for x in others}
        if not depends(shift, best_first) and dominated <= set(compared):
            return [x for x in compared if x not in dominated]
    return []


def _nested(extremum: type, items: Sequence[Expr]) -> Expr:
    """Returns the maximum or minimum of any number of items, from the function of two."""
    first, *rest = items
    return extremum(first, _nested(extremum, rest)) if rest else first
