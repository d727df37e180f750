"""A value f becomes f − β·c, for controls c of mean zero and coefficients β from paths of their own."""

import functools
from dataclasses import replace

import numpy as np
import sympy as sp

from vrcli.kernels import Array
from vrcli.kernels.sobol import SCRAMBLINGS
from vrcli.kernels.streams import Stream
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.schemes.stiffness import steps_for_factors
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid, resolving_times
from vrcli.simulation.sampler import tile_width
from vrcli.simulation.sampling import Sampling
from vrcli.smoothing.gaussian_state import variance_of
from vrcli.smoothing.kinds import CONTROLS, FOURIER_CONTROLS
from vrcli.smoothing.paths import with_constants
from vrcli.symbolic.algebra import depends, variables
from vrcli.symbolic.functions import Expr, Symbol, internal

# The pilot has this many paths and steps. An error in β costs variance only in second order.
_PILOT_PATHS, _PILOT_STEPS = 2048, 32
# Waves are fitted on the coarsest grid that resolves the factors, refined by this. A fit is flat on the paths
# of its own grid and of coarser ones, so it must be finer than those that judge the bias. At 4 it hid errors
# of up to 15ε in Heston digitals far from Feller's condition.
_PILOT_REFINEMENT = 16
# A value is controlled only if that leaves at most this share of its variance, which chance seldom does.
_CLEAR_GAIN = 0.7
# Waves are harder for Sobol points than the payoff, so they must leave at most this share.
_CLEAR_GAIN_OF_WAVES = 0.1
# Waves are fitted on noise that is scaled over this range. A fit to the usual paths alone is wild in the
# tails, where it raised the kurtosis of Heston calls from hundreds to above 10,000.
_NOISE_SCALES = (0.5, 2.0)
# Only the increments over this many periods are scaled. Scaling every step would change the quadratic
# variation, which over a long horizon carries the paths far from all that matter.
_SCALED_PERIODS = 4
# Singular values below this share of the largest are dropped, which keeps the coefficients moderate.
_SINGULAR_VALUE_CUTOFF = 1e-5


def with_fitted_controls(
    problem: Problem, dynamics: Dynamics, sampling: Sampling, stream: Stream
) -> Dynamics:
    """Returns the dynamics with its controls fitted by least squares and subtracted.

    Fourier controls change the bias, so this must be called before the bias is measured.
    """
    if not dynamics.controls:
        return dynamics
    steps = 1 if dynamics.is_exact else _PILOT_STEPS
    if FOURIER_CONTROLS in dynamics.smoothing:
        steps = max(steps, _PILOT_REFINEMENT * steps_for_factors(problem, dynamics.step))
    grid = TimeGrid.through(resolving_times(problem), steps)
    chain = Chain(problem, replace(dynamics, values=(*dynamics.values, *dynamics.controls)), grid.times)
    width, stream = min(tile_width(chain.floats_per_path), _PILOT_PATHS), stream.child("controls")
    firsts = range(0, _PILOT_PATHS, width)
    if FOURIER_CONTROLS in dynamics.smoothing:
        fitted = np.hstack([_on_wide_noise(chain, stream.child("wide"), first, width) for first in firsts])
        tested = np.hstack([chain(chain.draw(stream, first, width)) for first in firsts])
        coefficients = _coefficients(dynamics, fitted, tested, _CLEAR_GAIN_OF_WAVES)
    else:
        sample = np.hstack([sampling.values(chain, stream, first, width) for first in firsts])
        if sampling.is_low_discrepancy:
            # Sobol points integrate much exactly, so it is their errors that are regressed.
            sample = sample.reshape(len(sample), -1, SCRAMBLINGS).mean(axis=1)
        coefficients = _coefficients(dynamics, sample, sample, _CLEAR_GAIN)
    if not coefficients.any():
        if dynamics.fallback:
            return with_fitted_controls(problem, dynamics.fallback, sampling, stream)
        kinds = tuple(kind for kind in dynamics.smoothing if kind not in CONTROLS)
        return replace(dynamics, controls=(), smoothing=kinds)
    values, symbols = _controlled(dynamics)
    controlled = replace(dynamics, values=values, controls=(), fallback=None)
    return with_constants(controlled, symbols, functools.partial(_fixed, coefficients))


def _fixed(coefficients: Array, _problem: Problem, _times: Array) -> Array:
    return coefficients


def _on_wide_noise(chain: Chain, stream: Stream, first: int, width: int) -> Array:
    noise = chain.draw(stream, first, width)
    for period in np.array_split(noise[0], _SCALED_PERIODS):
        period += (np.linspace(*_NOISE_SCALES, width) - 1) * period.mean(axis=0)
    return chain(noise)


def _coefficients(dynamics: Dynamics, fitted: Array, tested: Array, gain: float) -> Array:
    """Returns the coefficients of each value in turn, which are zero where they gain too little."""
    is_finite = np.isfinite(fitted).all() and np.isfinite(tested).all()
    count, found = len(dynamics.values), []
    if not is_finite:
        return np.zeros(1)
    fitted = fitted - fitted.mean(axis=1, keepdims=True)
    solvers: dict[tuple[int, ...], Array] = {}
    for row, own in enumerate(_controls_by_value(dynamics)):
        rows = count + np.array(own, int)
        if own not in solvers:
            scales = np.maximum(np.linalg.norm(fitted[rows], axis=1, keepdims=True), np.finfo(float).tiny)
            solvers[own] = np.linalg.pinv((fitted[rows] / scales).T, _SINGULAR_VALUE_CUTOFF) / scales
        beta = solvers[own] @ fitted[row]
        is_clear = (tested[row] - beta @ tested[rows]).var() < gain * tested[row].var()
        found.append(beta if is_clear else np.zeros_like(beta))
    return np.concatenate(found)


@derived
def _controls_by_value(dynamics: Dynamics) -> tuple[tuple[int, ...], ...]:
    """Returns the numbers of each value's controls. Fourier controls serve only the dates that it sees."""
    if FOURIER_CONTROLS not in dynamics.smoothing:
        return (tuple(range(len(dynamics.controls))),) * len(dynamics.values)
    conditioned = [z for z in dynamics.state if variance_of(z) in dynamics.state]
    by_value = []
    for value in dynamics.values:
        seen = [z for z in conditioned if variance_of(z) in variables(value)]
        by_value.append(tuple(k for k, control in enumerate(dynamics.controls) if depends(control, seen)))
    return tuple(by_value)


@derived
def _controlled(dynamics: Dynamics) -> tuple[tuple[Expr, ...], tuple[Symbol, ...]]:
    """Returns the controlled values and their coefficients, as symbols so that all fits share one kernel."""
    values: list[Expr] = []
    symbols: list[Symbol] = []
    for row, (value, own) in enumerate(zip(dynamics.values, _controls_by_value(dynamics), strict=True)):
        betas = {k: internal("control", row, k) for k in own}
        values.append(value - sp.Add(*(beta * dynamics.controls[k] for k, beta in betas.items())))
        symbols += betas.values()
    return tuple(values), tuple(symbols)
