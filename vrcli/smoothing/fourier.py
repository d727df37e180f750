"""The asset x and the waves √x·cos(ω log x) and √x·sin(ω log x) are control variates with known means.

A few frequencies span nearly any payoff of x that conditioning has smoothed. The means are those of the SDE
and not of the scheme, so the controls take most of the bias away with the variance. What is left of the bias
is measured on the controlled values, like any other.

That is the error of the fit under the true law, and a grid shows it only if its paths explore that law. On
steps much longer than a factor takes to revert or to reach zero they do not: the fit is then perfect on every
coarse grid, and all give the same wrong value. So a grid must resolve both times.
"""

import functools
import itertools
import math
import operator
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing.characteristic import AffineAsset, affine_asset
from vrcli.smoothing.conditioning import copies_at_dates, variance_between
from vrcli.smoothing.direction import horizon_of
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.smoothing.gaussian_state import variance_of
from vrcli.smoothing.kinds import CONDITIONING
from vrcli.smoothing.paths import positive_states, with_constants
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes, substitute
from vrcli.symbolic.functions import ONE, TINY, ZERO, Expr, Symbol, internal, internals

# There are this many frequencies above zero, this far apart in units of one over the spread of log x. On
# Heston calls and digitals that leaves about 1e-4 of the variance. With 14 the fit is wild in the tails.
_FREQUENCIES, _SPACING = 10, 0.7
# With more pairs of a value and a date than this, half the frequencies are used, to keep compilation short.
_FEW_PAIRS = 12
# Each date has its own waves, and each pair of a value and a date its own coefficients. Beyond these numbers
# the kernel takes longer to compile than most runs last.
_MOST_DATES, _MOST_PAIRS = 12, 150


class _Waves(NamedTuple):
    """These are the waves in log x − `origin` at one date, or at T if that is None.

    If `since` is not 0, they are waves in the log return from that date.

    They are the same functions of x at all values of the parameters, so a fit stays good when those move.
    """

    asset: AffineAsset
    state: Symbol
    is_geometric: bool
    date: float | None
    since: float
    origin: float
    spacing: float
    overtones: int

    @property
    def frequencies(self) -> Array:
        return self.spacing * np.arange(self.overtones + 1.0)

    def constants(self, problem: Problem, times: Array) -> Array:
        """Returns the origin, the spacing, and the means of the asset, the cosines and the sines."""
        date, start = self.date or problem.horizon, problem.start[self.state]
        level = 0.0 if self.since else (np.log(start) if self.is_geometric else start) - self.origin
        level += np.diff(np.interp([self.since, date], times, self.asset.log_growth(problem, times)))[0]
        means = np.exp((1 / 2 + 1j * self.frequencies) * level + _exponent(self, problem, date))
        return np.hstack([self.origin, self.spacing, np.exp(level), means.real, means.imag[1:]])


@functools.lru_cache(maxsize=64)
def _exponent(waves: _Waves, problem: Problem, date: float) -> NDArray[np.complex128]:
    """Returns the characteristic exponent at the frequencies, which is the same on every grid of a run."""
    return np.asarray(waves.asset.exponent(problem, waves.frequencies, date, waves.since))


def with_fourier_controls(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns conditioned dynamics with these controls, for each date at which the payoff sees the asset."""
    model = dynamics.model
    if CONDITIONING not in dynamics.smoothing or not model.is_pure_diffusion or model.random_starts:
        raise NotSmoothable("it needs conditioning, a fixed start, and no event that sets or stops")
    (x,) = (x for x in model.states if variance_of(x) in dynamics.state)
    is_geometric = x in dynamics.step.logarithmic
    if is_geometric and x not in positive_states(problem, dynamics):
        raise NotSmoothable(f"{x} does not start above zero")
    asset = affine_asset(model, x, is_geometric)
    dates = {x: None} | {z: problem.schedules[k][0] for z, k in copies_at_dates(dynamics, x).items()}
    users = Counter(period for value in dynamics.values for period in _periods_in(value, list(dates)))
    if not 0 < len(users) <= _MOST_DATES or sum(users.values()) > _MOST_PAIRS:
        raise NotSmoothable("the outputs are too many, or see the asset at too many dates")

    rates = (factor.absorption_rate(horizon_of(problem)) for factor in asset.factors)
    step = replace(dynamics.step, factor_rates=(*dynamics.step.factor_rates, *rates))
    dynamics = replace(dynamics, step=step, fallback=dynamics)
    controls, log_start = [], math.log(problem.start[x]) if is_geometric else problem.start[x]
    count = _FREQUENCIES if sum(users.values()) <= _FEW_PAIRS else _FREQUENCIES // 2
    for number, (early, z) in enumerate(users):
        since = 0.0 if early is None else dates[early] or problem.horizon
        spread = _spread(problem, asset, dates[z] or problem.horizon, since)
        waves = _Waves(
            asset, x, is_geometric, dates[z], since, 0.0 if since else log_start, _SPACING / spread, count
        )
        origin, spacing, *means = symbols = internals(f"waves_{number}", 2 * count + 4)
        level, variance = (
            fn.log(fn.maximum(z, TINY)) if is_geometric else z + variance_of(z) / 2,
            variance_of(z),
        )
        if early is not None:
            level, variance = level - fn.log(fn.maximum(early, TINY)), variance_between(early, z)
        given = _given_the_factors(level - origin, variance, spacing, count)
        controls += [each - mean for each, mean in zip(given, means, strict=True)]
        dynamics = with_constants(dynamics, symbols, waves.constants)
    return replace(dynamics, controls=tuple(controls))


def _periods_in(value: Expr, dated: Sequence[Symbol]) -> list[tuple[Symbol | None, Symbol]]:
    """Returns (early, late) for each return that a conditioned value sees, and (None, z) for each level."""
    seen, parts = [z for z in dated if depends(value, [variance_of(z)])], set(nodes(value))
    returns = [pair for pair in itertools.permutations(seen, 2) if variance_between(*pair) in parts]
    rest = substitute(value, {variance_between(*pair): internal("of_return") for pair in returns})
    return [*returns, *((None, z) for z in seen if depends(rest, [variance_of(z)]))]


def _spread(problem: Problem, asset: AffineAsset, time: float, since: float) -> float:
    """Returns the deviation of log x under a lognormal law that has the same means of x and of √x."""
    (exponent,) = asset.exponent(problem, np.zeros(1), time, since).real
    if not exponent < 0:
        raise NotSmoothable("the asset has no variance")
    return math.sqrt(-8 * exponent)


def _given_the_factors(level: Expr, variance: Expr, spacing: Expr, count: int) -> list[Expr]:
    """Returns the means of exp(u) and of the waves, for a Gaussian u with log E exp(u) = level."""
    size, damping = fn.exp(level / 2 - variance / 8), fn.exp(-(spacing**2) * variance / 2)
    cosines, sines = [ONE, fn.cos(spacing * level)], [ZERO, fn.sin(spacing * level)]
    for wave in (cosines, sines):
        while len(wave) <= count:
            wave.append(2 * cosines[1] * wave[-1] - wave[-2])
    sizes = [size * damping ** (j * j) for j in range(count + 1)]
    return [fn.exp(level), *map(operator.mul, sizes, cosines), *map(operator.mul, sizes[1:], sines[1:])]
