"""The asset x and the waves √x·cos(ω log x) and √x·sin(ω log x) are control variates with known means.

A few frequencies span nearly any payoff of x that conditioning has smoothed. The means are those of the SDE
and not of the scheme, so the controls take most of the bias away with the variance. What is left of the bias
is measured on the controlled values, like any other.
"""

import math
from dataclasses import replace

import numpy as np

from vrcli.problem import TIME, Problem
from vrcli.problem.path_state import date_number
from vrcli.schemes import STEP
from vrcli.schemes.base import midway
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing.characteristic import AffineAsset, Complex, affine_asset
from vrcli.smoothing.conditioning import copies_at_dates
from vrcli.smoothing.exponentials import TINY, NotSmoothable
from vrcli.smoothing.gaussian_state import variance_of
from vrcli.smoothing.paths import guarded, positive_states, with_constants
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, evaluate, substitute_all
from vrcli.symbolic.functions import HALF, ONE, ZERO, Expr, internal

# There are this many frequencies above zero, this far apart in units of one over the spread of log x. On
# Heston calls and digitals that leaves 1e-2 to 1e-8 of the variance, and the residual has light tails.
_FREQUENCIES, _SPACING = 6, 0.7
# Each date has its own waves, and each pair of a value and a date its own coefficients. Beyond these numbers
# the kernel takes longer to compile than most runs last.
_MOST_DATES, _MOST_PAIRS = 12, 150

_FREQUENCY, _DATE, _LOG_FORWARD = internal("frequency"), internal("date"), internal("log_forward")


def with_fourier_controls(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns conditioned dynamics with these controls, for each date at which the payoff sees the asset."""
    model, initial = dynamics.model, dict(zip(dynamics.state, dynamics.initial, strict=True))
    x = next((x for x in model.states if variance_of(x) in initial), None)
    if x is None or "conditioning" not in dynamics.smoothing or not model.is_pure_diffusion:
        raise NotSmoothable("it needs conditioning, and no event that sets or stops")
    is_geometric = x in dynamics.step.logarithmic
    if is_geometric and x not in positive_states(problem, dynamics):
        raise NotSmoothable(f"{x} does not start at a fixed value above zero")
    asset = affine_asset(model, x, is_geometric)
    margins = [each for factor in asset.factors for each in (factor.margin, factor.a)]
    if not all(evaluate(margin, problem.start) >= 0 for margin in margins):
        raise NotSmoothable("a factor reverts too slowly for its positive correlation with the asset")

    starts = {each.state: internal("start_of_factor", k) for k, each in enumerate(asset.factors)}
    extra = {start: (fn.maximum(initial[v], ZERO), start) for v, start in starts.items()}
    log_start, forward = fn.log(x) if is_geometric else initial[x], _LOG_FORWARD + STEP * midway(asset.growth)
    extra[_LOG_FORWARD] = (log_start, forward)
    seen = {x: (TIME, _LOG_FORWARD)}
    for copy, schedule in copies_at_dates(dynamics, x).items():
        at_date = internal("log_forward", len(seen))
        seen[copy] = (fn.number(problem.schedules[schedule][0]), at_date)
        extra[at_date] = (log_start, fn.where(date_number(schedule), forward, at_date))
    users = {z: sum(depends(value, [variance_of(z)]) for value in dynamics.values) for z in seen}
    used = [z for z in seen if users[z]]
    if not 0 < len(used) <= _MOST_DATES or sum(users.values()) > _MOST_PAIRS:
        raise NotSmoothable("the outputs are too many, or see the asset at too many dates")

    # Waves about a fixed point are the same functions of x at all values of the parameters.
    origin = internal("log_origin")
    constants = {origin: math.log(problem.start[x]) if is_geometric else problem.start[x]}
    mean = asset.exponent(_FREQUENCY, _DATE, _LOG_FORWARD - origin, starts).exp()
    controls = []
    for z in used:
        (date, log_forward), spacing = seen[z], internal("spacing", len(constants))
        constants[spacing] = _SPACING / _spread(problem, asset, evaluate(date, {TIME: problem.horizon}))
        level = fn.log(fn.maximum(z, TINY)) if is_geometric else z + variance_of(z) / 2
        controls.append(fn.exp(level - origin) - fn.exp(log_forward - origin))
        for j, wave in enumerate(_waves(level - origin, variance_of(z), spacing)):
            at = {_FREQUENCY: j * spacing, _DATE: date, _LOG_FORWARD: log_forward}
            control = wave - Complex(*substitute_all((mean.real, mean.imaginary), at))
            controls += [control.real, control.imaginary] if j else [control.real]
    dynamics = replace(dynamics, values=guarded(dynamics.values, margins), controls=tuple(controls))
    return with_constants(dynamics.carrying(extra), tuple(constants), np.array(list(constants.values())))


def _spread(problem: Problem, asset: AffineAsset, time: float) -> float:
    """Returns the deviation of log x under a lognormal law that has the same means of x and of √x."""
    starts = {factor.state: fn.maximum(factor.state, ZERO) for factor in asset.factors}
    exponent = evaluate(asset.exponent(ZERO, _DATE, ZERO, starts).real, problem.start | {_DATE: time})
    if not exponent < 0:
        raise NotSmoothable("the asset has no variance")
    return math.sqrt(-8 * exponent)


def _waves(level: Expr, variance: Expr, spacing: Expr) -> list[Complex]:
    """Returns E exp((½ + iω)u) for ω = 0, spacing, …, where u is Gaussian and log E exp(u) = level."""
    size, damping = fn.exp(HALF * level - variance / 8), fn.exp(-(spacing**2) * variance / 2)
    turn, phase, waves = Complex(fn.cos(spacing * level), fn.sin(spacing * level)), Complex(ONE), []
    for j in range(_FREQUENCIES + 1):
        waves.append(phase.times(size * damping ** (j * j)))
        phase *= turn
    return waves
