"""Conditional Monte Carlo never draws the own noise of a conditionally Gaussian state.

The step carries the state's conditional variance, and the payoff is integrated in closed form. Under
stochastic volatility that is the formula of Black and Scholes. Each term of a payoff may see the state at T
or at one date, or be homogeneous in its values at two, as a forward start is. A jump or a dated event that is
affine in the Gaussian coordinate is part of the step.
"""

import functools
import math
from dataclasses import dataclass, replace

import sympy as sp

from vrcli.problem import Problem
from vrcli.problem.path_state import date_number
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.smoothing.gaussian_state import GaussianState, on_a_gaussian_state, variance_of
from vrcli.smoothing.homogeneity import degree_of
from vrcli.smoothing.integration import Integral
from vrcli.smoothing.paths import assuming, moved_by, positive_states, updates_of, without_noise
from vrcli.smoothing.roots import Roots
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, substitute, variables
from vrcli.symbolic.functions import ONE, TINY, ZERO, Expr, Symbol, internal
from vrcli.symbolic.powers import raised

_RETURN_VARIANCE = internal("return_variance")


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


def variance_between(early: Symbol, late: Symbol) -> Expr:
    """Returns the conditional variance of the log return from one date's value to a later one's."""
    return fn.maximum(variance_of(late) - variance_of(early), ZERO)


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
    times = {x: math.inf} | {z: problem.schedules[k][0] for z, k in copies_at_dates(dynamics, x).items()}
    law = _ConditionalLaw(problem, gaussian, tuple(sorted(times, key=times.__getitem__)), known)
    return replace(
        dynamics,
        updates=tuple(updates.values()),
        noise=without_noise(dynamics, gaussian.own),
        values=tuple(law.mean_of(value) for value in dynamics.values),
        step=assuming(dynamics, sorted(positive, key=str)),
        smoothed_states=dynamics.smoothed_states | set(times),
    ).carrying(variances)


@dataclass(frozen=True)
class _ConditionalLaw:
    """This is the law, given the other states, of one state's values `by_date`, from the first to T."""

    problem: Problem
    gaussian: GaussianState
    by_date: tuple[Symbol, ...]
    positive: frozenset[Symbol]

    def mean_of(self, expr: Expr) -> Expr:
        """Returns the conditional mean, term by term."""
        seen = [z for z in self.by_date if z in variables(expr)]
        if len(seen) <= 1:
            return self._integral(seen[0], variance_of(seen[0]))(expr) if seen else expr
        if expr.is_Add or (expr.is_Mul and sum(depends(factor, seen) for factor in expr.args) == 1):
            return expr.func(*map(self.mean_of, expr.args))
        degree = degree_of(expr, seen)
        if len(seen) > 2 or degree is None or not (self.gaussian.holds_mean and set(seen) <= self.positive):
            raise NotSmoothable("a term of the payoff sees the state at two dates, other than by their ratio")
        # The term is early^degree times a function of the return late/early, which is independent of early.
        early, late = seen
        of_return = self._integral(late, _RETURN_VARIANCE)(substitute(expr, {early: ONE}))
        moved = {late: late / fn.maximum(early, TINY), _RETURN_VARIANCE: variance_between(early, late)}
        return self.mean_of(raised(early, degree)) * substitute(of_return, moved)

    def _integral(self, z: Symbol, variance: Symbol) -> Integral:
        return Integral(
            Roots(self.problem, ZERO, variance, self.positive), {z: self.gaussian.form(z, variance)}
        )
