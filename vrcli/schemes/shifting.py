"""The rules for a root in the noise expect it at zero, so a state is stepped as its distance from an edge."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from vrcli.meter import derived
from vrcli.problem import Model
from vrcli.problem.edges import Edge, unguarded
from vrcli.schemes.base import Condition, Step
from vrcli.symbolic.algebra import substitute, substitute_all
from vrcli.symbolic.functions import ZERO, Symbol


@derived
def from_edges(model: Model) -> Model:
    """Returns the equations in which each state that has an edge stands for its distance from the first."""
    model = model.with_coefficients(lambda row: unguarded(row, model.edges))
    for x, edge in _origins(model).items():
        model = model.with_coefficients(partial(map, edge.measured))
        drift, diffusion, i = list(model.drift), list(model.diffusion), model.states.index(x)
        drift[i], diffusion[i] = -edge.side * drift[i], tuple(-edge.side * entry for entry in diffusion[i])
        edges = (*(each for each in model.edges if each.state != x), Edge(x, ZERO, -1))
        model = replace(model, drift=tuple(drift), diffusion=tuple(diffusion), edges=edges)
    return model


def in_own_states(model: Model, step: Step) -> Step:
    """Returns the model's step, given that of `from_edges(model)`."""
    if not (origins := _origins(model)):
        return step
    distances = {x: edge.distance(x) for x, edge in origins.items()}

    def own(conditions: tuple[Condition, ...]) -> tuple[Condition, ...]:
        return tuple(each._replace(margin=substitute(each.margin, distances)) for each in conditions)

    updates = zip(model.states, substitute_all(step.updates, distances), strict=True)
    return replace(
        step,
        updates=tuple(origins[x].at(value) if x in origins else value for x, value in updates),
        logarithmic=tuple(x for x in step.logarithmic if x not in origins),
        conditions=own(step.conditions),
        exact_mean_conditions=own(step.exact_mean_conditions),
        factor_rates=substitute_all(step.factor_rates, distances),
    )


def _origins(model: Model) -> Mapping[Symbol, Edge]:
    """Returns each state's floor, or its ceiling if it has none, unless that is a floor at zero."""
    first = {edge.state: edge for edge in reversed(model.edges)}
    return {
        x: edge
        for x, edge in first.items()
        if not (edge.is_zero_floor or (edge.side > 0 and x in model.nonnegative))
    }
