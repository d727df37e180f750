"""A state whose mean is known in closed form is a control variate that costs nothing to simulate.

A value f becomes f − β·(x − E x). The coefficient β comes from a pilot on paths of its own, so the mean is
unchanged on every grid. Only a state that the scheme has proved to keep its mean is used: a driftless state
may be a strict local martingale. Jumps at constant rates add their compensator to the drift.
"""

import functools
from dataclasses import replace

import numpy as np
import sympy as sp

from vrcli.kernels import Array
from vrcli.kernels.sobol import SCRAMBLINGS
from vrcli.kernels.streams import Stream
from vrcli.problem import TIME, Problem
from vrcli.schemes.base import Tabulate
from vrcli.schemes.decay import decayed_time
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid, resolving_times
from vrcli.simulation.sampler import tile_width
from vrcli.simulation.sampling import Sampling
from vrcli.smoothing.exponentials import NotSmoothable, affine, split_positive
from vrcli.smoothing.integration import Integral
from vrcli.smoothing.roots import Roots
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import derivative, simplified, substitute, variables
from vrcli.symbolic.draws import Drawn, draws_in
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal, internals

KNOWN_MEANS = "known_means"

# The pilot has this many paths and steps. An error in β costs variance only in second order.
_PILOT_PATHS, _PILOT_STEPS = 2048, 16
# Under Sobol points the fit rests on the means of 32 scramblings, which cannot support more controls.
_MOST_CONTROLS = 4
# A value is controlled only if that leaves at most this share of its variance, which chance alone seldom
# does.
_CLEAR_GAIN = 0.7


def known_means(problem: Problem, dynamics: Dynamics) -> tuple[Dynamics, tuple[Expr, ...]]:
    """Returns the dynamics with the initial values kept as state, and x − E x for each usable state."""
    model, kept, controls = dynamics.model, {}, []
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
    return dynamics.carrying(kept), tuple(controls)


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


def with_fitted_controls(
    problem: Problem, dynamics: Dynamics, sampling: Sampling, stream: Stream
) -> Dynamics:
    """Returns the dynamics with its controls subtracted, by the coefficients that suit this sampling."""
    if not dynamics.controls:
        return dynamics
    coefficients = _coefficients(problem, dynamics, sampling, stream.child("known_means"))
    if not coefficients.any():
        return replace(
            dynamics, controls=(), smoothing=tuple(k for k in dynamics.smoothing if k != KNOWN_MEANS)
        )
    # The coefficients are columns of the table, so that every fit shares one compiled kernel.
    rows = [internals(f"control_{k}", len(dynamics.controls)) for k in range(len(dynamics.values))]
    symbols: tuple[Symbol, ...] = tuple(symbol for row in rows for symbol in row)
    step = dynamics.step
    tabulate = functools.partial(_with_columns, step.tabulate, coefficients.ravel())
    values = tuple(
        value - sp.Add(*(beta * control for beta, control in zip(row, dynamics.controls, strict=True)))
        for value, row in zip(dynamics.values, rows, strict=True)
    )
    return replace(
        dynamics,
        step=replace(step, table=(*step.table, *symbols), tabulate=tabulate),
        table=(*dynamics.table, *symbols),
        values=values,
        controls=(),
    )


def _coefficients(problem: Problem, dynamics: Dynamics, sampling: Sampling, stream: Stream) -> Array:
    """Returns β by value and control. Sobol points integrate much exactly, so their errors are regressed."""
    grid = TimeGrid.through(resolving_times(problem), 1 if dynamics.is_exact else _PILOT_STEPS)
    chain = Chain(problem, replace(dynamics, values=(*dynamics.values, *dynamics.controls)), grid.times)
    width = min(tile_width(chain.floats_per_path), _PILOT_PATHS)
    sample = np.hstack([sampling.values(chain, stream, k, width) for k in range(0, _PILOT_PATHS, width)])
    if sampling.is_low_discrepancy:
        sample = sample.reshape(len(sample), -1, SCRAMBLINGS).mean(axis=1)
    values, controls = np.split(sample - sample.mean(axis=1, keepdims=True), [len(dynamics.values)])
    if not np.isfinite(sample).all():
        return np.zeros((len(values), len(controls)))
    coefficients = np.linalg.lstsq(controls.T, values.T)[0].T
    gains = (values - coefficients @ controls).var(axis=1) < _CLEAR_GAIN * values.var(axis=1)
    return np.where(gains[:, None], coefficients, 0.0)


def _with_columns(tabulate: Tabulate | None, constants: Array, problem: Problem, times: Array) -> Array:
    columns = np.tile(constants, (len(times) - 1, 1))
    return np.hstack([tabulate(problem, times), columns]) if tabulate else columns
