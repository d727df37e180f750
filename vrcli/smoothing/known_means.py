"""A state whose mean is known in closed form is a control variate that costs nothing to simulate.

Only a state that the scheme has proved to keep its mean is used, since a driftless state may be a strict
local martingale. So the control x − E x has mean zero on every grid. Jumps at constant rates add their
compensator to the drift.
"""

from dataclasses import replace

import sympy as sp

from vrcli.problem import TIME, Problem
from vrcli.schemes.decay import decayed_time
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing.exponentials import NotSmoothable, affine, split_positive
from vrcli.smoothing.integration import Integral
from vrcli.smoothing.roots import Roots
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import derivative, simplified, substitute, variables
from vrcli.symbolic.draws import Drawn, draws_in
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal

# Under Sobol points the fit rests on the means of 32 scramblings, which cannot support more controls.
_MOST_CONTROLS = 4


def with_known_means(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics with the control x − E x of each usable state, and its initial value kept."""
    model, controls = dynamics.model, []
    kept: dict[Symbol, tuple[Expr, Expr]] = {}
    for condition in dynamics.step.exact_mean_conditions:
        if not condition.holds(problem):
            raise NotSmoothable(condition.cause)
    for x, drift in zip(model.states, model.drift, strict=True):
        if x not in dynamics.step.exact_means or x not in variables(model.rewards):
            continue
        drift += _compensator(problem, x)
        drift = substitute(drift, {fn.maximum(x, ZERO): x}) if x in dynamics.step.logarithmic else drift
        growth = derivative(drift, x)
        inflow = simplified(drift - growth * x)
        if variables(sp.Tuple(growth, inflow)) <= set(model.parameters):
            start = internal("initial", len(kept))
            kept[start] = (dynamics.initial[dynamics.state.index(x)], start)
            mean = start * fn.exp(growth * TIME) + inflow * decayed_time(-growth, TIME)
            controls.append(x - mean)
    if not 0 < len(controls) <= _MOST_CONTROLS:
        raise NotSmoothable(
            f"it needs from 1 to {_MOST_CONTROLS} states in the payoff with a linear drift, whose mean "
            f"the {dynamics.scheme.name} step is proved to keep"
        )
    return replace(dynamics.carrying(kept), controls=tuple(controls))


def _compensator(problem: Problem, x: Symbol) -> Expr:
    """Returns Σ rate·E[x after the event − x], which the jumps add to the drift of the mean.

    Only at constant rates are the times of jumps exact on every grid.
    """
    model, terms = problem.model, []
    for event in (event for event in model.own_events if event.stops or event.assignments):
        rates = sp.Tuple(*(other.rate for other in model.own_events if other.rate is not None))
        if event.rate is None or event.stops or not variables(rates) <= set(model.parameters):
            raise NotSmoothable("an event that is not a jump at a constant rate moves the states")
        if x not in event.targets:
            continue
        after = substitute(dict(event.assignments)[x], {fn.maximum(x, ZERO): x})
        factor, _ = split_positive(after, [x])
        if event.condition != 1 or not (factor.is_Number and factor >= 0):
            raise NotSmoothable(f"a jump may take {x} out of its domain, or may not happen")
        for z in draws_in(after, drawn=Drawn.PER_FIRING):
            after = Integral(Roots(problem, ZERO, ONE, frozenset()), {z: affine(ZERO, ONE)})(after)
        terms.append(event.rate * (after - x))
    return sp.Add(*terms)
