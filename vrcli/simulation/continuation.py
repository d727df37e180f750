"""After an event inside a step, the path goes on for the rest of it with the coefficients that it now has.

Each state keeps its remaining increment, and is corrected for what the events changed: by Euler's step for
the noise, and by Heun's for the drift, so that a position sees a force that was switched on. A drift that
pulls the state back is taken implicitly, which is stable.
"""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from vrcli.problem import Model
from vrcli.schemes.base import dot
from vrcli.simulation.bridge import log_ratio
from vrcli.simulation.moment import Moment
from vrcli.simulation.motion import Motion, Span
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, simplified, substitute
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol
from vrcli.symbolic.logic import chosen


class _Equation(NamedTuple):
    """These are the coefficients of a state, or of its logarithm if it `is_geometric`."""

    drift: Expr
    noise: tuple[Expr, ...]
    is_geometric: bool


def continued(
    motion: Motion, rest: Span, before: Moment, unchanged: Moment, brownian: Sequence[Symbol]
) -> Span:
    """Returns the rest of the step, given the moment `before` the events and the end without them.

    The moments hold the independent Brownian motions as `brownian`, if events can change the noise.
    """
    model, after, duration = motion.model, rest.start, rest.duration
    assigned = model.set_on_crossing
    increments = [unchanged.values[w] - before.values[w] for w in brownian]
    driven = [dot(row, increments) for row in model.factor] if brownian else []
    equations = {x: _equation(motion, x) for x in model.states}
    direct = [x for x, each in equations.items() if depends(sp.Tuple(x, each.drift, *each.noise), assigned)]
    changed = [x for x, each in equations.items() if x in direct or depends(each.drift, direct)]

    def moved(x: Symbol, correction: Expr) -> Expr:
        if equations[x].is_geometric:
            return after.values[x] * fn.exp(log_ratio(unchanged.values[x], before.values[x]) + correction)
        value = after.values[x] + unchanged.values[x] - before.values[x] + correction
        return substitute(model.truncations.get(x, x), {x: value})

    pushes, dampings, kicks = {}, {}, {}
    for x in changed:
        drift, noise, is_geometric = equations[x]
        pushes[x] = (after.of(drift) - before.of(drift)) * duration
        dampings[x] = ONE if is_geometric else 1 - fn.minimum(after.of(derivative(drift, x)), ZERO) * duration
        kicks[x] = dot([after.of(c) - before.of(c) for c in noise], driven) if driven else ZERO
    predicted = rest.end.but({x: unchanged.values[x] for x in (*model.states, *brownian)})
    predicted.values |= {x: moved(x, pushes[x] / dampings[x] + kicks[x]) for x in changed}
    end = predicted.but({})
    for x in changed:
        drift, euler = equations[x].drift, pushes[x] / dampings[x]
        if depends(drift, model.moving):
            late = (predicted.of(drift) - unchanged.of(drift)) * duration
            end.values[x] = moved(x, euler + ((pushes[x] + late) / 2 - euler) / dampings[x] ** 2 + kicks[x])
        end.values[x] = chosen(_is_held(model, x, after, predicted), after.values[x], end.values[x])
    return motion.completed(rest._replace(end=end), reflected=changed)


def _equation(motion: Motion, x: Symbol) -> _Equation:
    model = motion.model
    drift, noise = model.drift[model.states.index(x)], model.diffusion[model.states.index(x)]
    if x not in motion.step.logarithmic:
        return _Equation(drift, noise, is_geometric=False)
    drift, *relative = (simplified(substitute(c, {fn.maximum(x, ZERO): x}) / x) for c in (drift, *noise))
    loadings = dict(enumerate(relative))
    return _Equation(drift - model.covariation(loadings, loadings) / 2, tuple(relative), is_geometric=True)


def _is_held(model: Model, x: Symbol, *moments: Moment) -> Expr:
    """Returns 1 where events have switched off the state's motion. It must then stay exactly where it is."""
    row = model.states.index(x)
    coefficients = [c for c in (model.drift[row], *model.diffusion[row]) if c != 0]
    if not coefficients or not all(depends(c, model.set_on_crossing - {x}) for c in coefficients):
        return ZERO
    return fn.equal(sp.Add(*(fn.absolute(moment.of(c)) for c in coefficients for moment in moments)), ZERO)
