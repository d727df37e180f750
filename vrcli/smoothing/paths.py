"""These helpers read and rewrite the symbolic step of a finished dynamics."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp

from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.schemes import Noise
from vrcli.schemes.base import Condition, Step, Tabulate
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing.exponentials import NotSmoothable, split_positive
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, substitute, substitute_all
from vrcli.symbolic.functions import ZERO, Expr, Symbol
from vrcli.symbolic.logic import chosen


def updates_of(dynamics: Dynamics) -> dict[Symbol, Expr]:
    return dict(zip(dynamics.state, dynamics.updates, strict=True))


def require_unwatched(problem: Problem) -> None:
    """Refuses a problem in which more than the step's own expressions look at the states."""
    if problem.exercise:
        raise NotSmoothable("an exercise policy must see the whole state")
    if problem.model.walls or problem.model.continuous_events:
        raise NotSmoothable("walls and events in continuous time act between the steps")
    if problem.is_open_ended:
        raise NotSmoothable("the horizon is not finite")


def decided(exprs: Iterable[Expr], replacements: Mapping[Expr, Expr]) -> tuple[Expr, ...]:
    """Makes the replacements, and takes the one branch of each `where` that they leave no choice."""
    done = dict(replacements)

    def visit(expr: Expr) -> Expr:
        if expr not in done:
            args = tuple(map(visit, expr.args))
            if isinstance(expr, fn.where):
                rebuilt = chosen(*args)
            else:
                rebuilt = expr if args == expr.args else expr.func(*args)
            done[expr] = replacements.get(rebuilt, rebuilt)
        return done[expr]

    return tuple(map(visit, exprs))


def moved_by(dynamics: Dynamics, sources: Iterable[Symbol]) -> list[Symbol]:
    """Returns the states that these symbols reach, in any number of steps."""
    updates, reached = updates_of(dynamics), set(sources)
    while new := {x for x, update in updates.items() if x not in reached and depends(update, reached)}:
        reached |= new
    return [x for x in dynamics.state if x in reached]


def positive_states(problem: Problem, dynamics: Dynamics) -> frozenset[Symbol]:
    """Returns the geometric states that start at a fixed value above zero, and that events keep there."""
    initial = dict(zip(dynamics.state, dynamics.initial, strict=True))
    positive = {x for x in dynamics.step.logarithmic if initial[x] == x and problem.start[x] > 0}
    for x, value in (assignment for event in dynamics.model.own_events for assignment in event.assignments):
        factor, _ = split_positive(substitute(value, {fn.maximum(x, ZERO): x}), [x])
        if not (factor.is_Number and factor > 0):
            positive.discard(x)
    return frozenset(positive)


def idle_floors(dynamics: Dynamics, positive: Collection[Symbol]) -> dict[Expr, Expr]:
    """Returns the replacement of max(x, 0) by x for each positive state, before and after a step."""
    updates = updates_of(dynamics)
    return {fn.maximum(x, ZERO): x for state in positive for x in (state, updates[state])}


def without_floors(dynamics: Dynamics, positive: Collection[Symbol]) -> Dynamics:
    floors = idle_floors(dynamics, positive)
    return replace(
        dynamics,
        updates=substitute_all(dynamics.updates, floors),
        values=substitute_all(dynamics.values, floors),
    )


def without_noise(dynamics: Dynamics, dropped: Collection[Symbol]) -> tuple[Noise, ...]:
    """Returns the groups of noise without these symbols. That of the increments stays even if it is empty."""
    groups = (Noise(law, tuple(y for y in symbols if y not in dropped)) for law, symbols in dynamics.noise)
    return tuple(group for group in groups if group.symbols or group.law.is_increment)


def assuming(dynamics: Dynamics, margins: Iterable[Expr]) -> Step:
    """Returns the step with the condition that these margins stay at least zero.

    A plan may be run at other parameters than those at which its smoothing was proved sound.
    """
    cause, fix = "the smoothing was chosen for other signs or sizes of the inputs", "Make a new plan here."
    varying = (margin for margin in dict.fromkeys(margins) if not sp.sympify(margin).is_Number)
    conditions = (*dynamics.step.conditions, *(Condition(margin, cause, fix) for margin in varying))
    return replace(dynamics.step, conditions=conditions)


def with_constants(dynamics: Dynamics, symbols: tuple[Symbol, ...], constants: Tabulate) -> Dynamics:
    """Returns the dynamics with numbers as more columns of its table, so that one kernel serves for any."""
    step = dynamics.step
    tabulate = partial(_with_columns, step.tabulate, constants)
    step = replace(step, table=(*step.table, *symbols), tabulate=tabulate)
    return replace(dynamics, step=step, table=(*dynamics.table, *symbols))


def _with_columns(tabulate: Tabulate | None, constants: Tabulate, problem: Problem, times: Array) -> Array:
    columns = np.tile(constants(problem, times), (len(times) - 1, 1))
    return np.hstack([tabulate(problem, times), columns]) if tabulate else columns
