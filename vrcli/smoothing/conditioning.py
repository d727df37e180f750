"""Conditional Monte Carlo never draws the own noise of a conditionally Gaussian state.

The step carries the state's conditional variance, and the payoff is integrated in closed form. Under
stochastic volatility that is the formula of Black and Scholes. Each term of a payoff may see the state at T
or at one date. A jump or a dated event that is affine in the Gaussian coordinate is part of the step.
"""

import functools
from dataclasses import replace

import sympy as sp

from vrcli.problem import Problem
from vrcli.problem.path_state import date_number
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.smoothing.gaussian_state import GaussianState, on_a_gaussian_state, variance_of
from vrcli.smoothing.integration import Integral
from vrcli.smoothing.paths import assuming, moved_by, positive_states, updates_of, without_noise
from vrcli.smoothing.roots import Roots
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, variables
from vrcli.symbolic.functions import ZERO, Expr, Symbol


def conditioned(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics with the own noise of one state integrated out."""
    return on_a_gaussian_state(
        problem, dynamics, dynamics.updates, functools.partial(_integrated_out, problem)
    )


def copies_at_dates(dynamics: Dynamics, x: Symbol) -> dict[Symbol, int]:
    """Returns the schedule of each path state that holds x at one date after the start."""
    at_dates = {each.symbol for each in dynamics.model.path_states if isinstance(each.written, fn.at_date)}
    return {
        copy: event.schedule
        for event in dynamics.model.events
        for copy, value in event.assignments
        if copy in at_dates and value in (x, fn.maximum(x, ZERO))
        if event.schedule is not None and not event.at_start
    }


def _integrated_out(problem: Problem, dynamics: Dynamics, gaussian: GaussianState) -> Dynamics:
    x, updates, positive = gaussian.state, updates_of(dynamics), positive_states(problem, dynamics)
    dates = {copy: date_number(schedule) for copy, schedule in copies_at_dates(dynamics, x).items()}
    are_copies = all(updates[copy] == fn.where(date, gaussian.stepped, copy) for copy, date in dates.items())
    rates = sp.Tuple(*(event.rate for event in dynamics.model.events if event.rate is not None))
    moved = moved_by(dynamics, gaussian.own)
    if not are_copies or set(moved) != {x, *dates} or depends(rates, moved) or depends(updates[x], dates):
        raise NotSmoothable(f"an event or a path functional sees {x} before T")
    updates[x], variances = gaussian.centre, {variance_of(x): (ZERO, gaussian.variance)}
    for copy, date in dates.items():
        updates[copy] = fn.where(date, gaussian.centre, copy)
        variances[variance_of(copy)] = (ZERO, fn.where(date, gaussian.variance, variance_of(copy)))

    known = positive | frozenset(dates) if x in positive else positive
    integrals = {
        z: Integral(Roots(problem, ZERO, variance_of(z), known), {z: gaussian.form(z, variance_of(z))})
        for z in (x, *dates)
    }
    return replace(
        dynamics,
        updates=tuple(updates.values()),
        noise=without_noise(dynamics, gaussian.own),
        values=tuple(_term_by_term(value, integrals) for value in dynamics.values),
        step=assuming(dynamics, sorted(positive, key=str)),
        smoothed_states=dynamics.smoothed_states | set(integrals),
    ).carrying(variances)


def _term_by_term(expr: Expr, integrals: dict[Symbol, Integral]) -> Expr:
    seen = variables(expr).intersection(integrals)
    if len(seen) <= 1:
        return integrals[next(iter(seen))](expr) if seen else expr
    if expr.is_Add or (expr.is_Mul and sum(depends(factor, seen) for factor in expr.args) == 1):
        return expr.func(*(_term_by_term(part, integrals) for part in expr.args))
    raise NotSmoothable("a term of the payoff sees the state at two dates")
