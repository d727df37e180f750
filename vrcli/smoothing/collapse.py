"""Between two dates, the own noise of a conditionally Gaussian state collapses to one Gaussian variable.

The state is drawn only on the dates and at T, from the variance that it has gathered. The Gaussian is the
Brownian increment over the period, so that grids stay coupled and Sobol points need few coordinates for it.
Broadie and Kaya (2006) draw a Heston asset in this way, given its integrated variance.
"""

import functools
from dataclasses import replace

import sympy as sp

from vrcli.problem import TIME, Problem
from vrcli.problem.path_state import date_number
from vrcli.schemes import ROOT_STEP, STEP
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.moment import any_of
from vrcli.smoothing.direction import horizon_of
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.smoothing.gaussian_state import GaussianState, on_a_gaussian_state, variance_of
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, substitute_all
from vrcli.symbolic.functions import ZERO, internal

COLLAPSED = internal("collapsed")
"""This state holds the period's standard Gaussian, after a step that ends a period."""

_INCREMENT, _ELAPSED = internal("period_increment"), internal("period_elapsed")


def collapsed(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics in which one state takes its own noise a period at a time."""
    return on_a_gaussian_state(
        problem, dynamics, dynamics.step.updates, functools.partial(_collapsed, problem)
    )


def _collapsed(problem: Problem, dynamics: Dynamics, gaussian: GaussianState) -> Dynamics:
    model, x, y = dynamics.model, gaussian.state, gaussian.own[0]
    watched = sp.Tuple(model.discount, model.source, *(carried.watched for carried in model.path_states))
    if depends(watched, [x]):
        raise NotSmoothable(f"{x} is watched between the dates")
    dates = dict.fromkeys(date_number(event.schedule) for event in model.events if event.schedule is not None)
    ends_period = any_of([fn.less(horizon_of(problem) - STEP / 2, TIME + STEP), *dates])

    increment, elapsed = _INCREMENT + ROOT_STEP * y, _ELAPSED + STEP
    standard = fn.where(ends_period, increment / fn.sqrt(elapsed), ZERO)
    # Inside a period nothing but the next step reads the state, which is then its centre.
    drawn = replace(gaussian, variance=fn.where(ends_period, gaussian.variance, ZERO)).drawn(standard)
    # A product is taken apart where it stands inside another, so its one exponential is what is replaced.
    stepped, drawn = (each / x if gaussian.holds_mean else each for each in (gaussian.stepped, drawn))
    if depends(sp.Tuple(*substitute_all(dynamics.updates, {stepped: x})), gaussian.own):
        raise NotSmoothable(f"the noise of {x} also moves something else")
    gathered = {variance_of(x): gaussian.variance, _INCREMENT: increment, _ELAPSED: elapsed}
    extra = {symbol: (ZERO, fn.where(ends_period, ZERO, total)) for symbol, total in gathered.items()}
    return replace(dynamics, updates=substitute_all(dynamics.updates, {stepped: drawn})).carrying(
        extra | {COLLAPSED: (ZERO, standard)}
    )
