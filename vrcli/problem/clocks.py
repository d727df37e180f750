"""A state that no noise reaches moves like the time itself, so a grid can step over a function of it."""

from vrcli.problem.model import TIME, Model
from vrcli.symbolic.algebra import depends, variables
from vrcli.symbolic.functions import Expr, Symbol


def clocks(model: Model) -> dict[Symbol, Expr]:
    """Returns c + k·t for each state with dc = k dt that nothing else changes, where c is its initial value.

    Every scheme follows such a state exactly.
    """
    disturbed = {
        *(x for event in model.events for x in event.targets),
        *(x for x, _ in model.random_starts),
        *(wall.state for wall in model.walls),
        *model.nonnegative,
    }
    return {
        x: x + drift * TIME
        for x, drift in zip(model.states, model.drift, strict=True)
        if drift != 0 and variables(drift) <= set(model.parameters) and x not in {*disturbed, *model.driven}
    }


def noiseless_states(model: Model) -> tuple[Symbol, ...]:
    """Returns the moving states that no Brownian motion reaches, directly or through their drift."""
    reached = set(model.driven)
    others = {x: drift for x, drift in zip(model.states, model.drift, strict=True) if x not in reached}
    while further := [x for x, drift in others.items() if depends(drift, reached)]:
        reached.update(further)
        others = {x: drift for x, drift in others.items() if x not in reached}
    return tuple(x for x, drift in others.items() if drift != 0)
