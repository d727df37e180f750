"""A continuous barrier is replaced by the chance that the Brownian bridges of the steps survive it.

With ends at distances a and b from one barrier, and a variance v over the step, that is 1 − exp(−2ab/v). The
product over the steps is the conditional mean of the indicator, and is continuous in the path.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import sympy as sp

from vrcli.problem import TIME, Problem
from vrcli.problem.path_state import STOPPED, Extremum
from vrcli.schemes import STEP
from vrcli.schemes.laws import BRIDGE
from vrcli.simulation.bridge import is_brownian, log_ratio, variance_of
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing.barriers import levels_of
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.smoothing.paths import assuming, positive_states, updates_of, without_noise
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, evaluate, simplified, substitute, variables
from vrcli.symbolic.functions import HALF, ONE, TINY, ZERO, Expr, Symbol, internal
from vrcli.symbolic.logic import chosen

# A value with n barriers has 2^n terms.
_MOST_BARRIERS = 4
# Between two barriers at a distance w, the series of images is used up to v = w²/2, and the sine series from
# there on. With this many terms the error is below about 1e-10.
_IMAGES, _SINES = 2, 3


class _Barrier(NamedTuple):
    """The path survives while `watched` is above all of `lows` and below all of `highs`."""

    watched: Expr
    lows: tuple[Expr, ...]
    highs: tuple[Expr, ...]


def with_survival_weights(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics with a weight in place of each comparison of a continuous extremum."""
    extrema = {each.symbol: each.extremum for each in dynamics.model.path_states if each.extremum}
    draws = [y for group in dynamics.noise if group.law == BRIDGE for y in group.symbols]
    if not (extrema and draws):
        raise NotSmoothable("the payoff has no running minimum or maximum in continuous time")
    model, updates, values = dynamics.model, updates_of(dynamics), dynamics.values
    positive = positive_states(problem, dynamics)
    after = dict(zip(model.states, dynamics.step.updates, strict=True)) | {TIME: TIME + STEP}
    barriers: dict[Symbol, _Barrier] = {}
    for symbol, extremum in extrema.items():
        _require_seen_by_steps(problem, extremum)
        levels, values = levels_of(dynamics, values, symbol, extremum.side)
        if any(evaluate(extremum.watched - each.level, problem.start) == 0 for each in levels):
            raise NotSmoothable("a path starts on a barrier, where < and ≤ differ unless noise moves it")
        barriers |= {each.survived: _barrier(dynamics, extremum, each.level) for each in levels}
        updates[symbol] = symbol

    weights = _Weights(problem, dynamics, after, barriers, positive)
    values = tuple(map(weights.mean_of, values))
    orders = dynamics.weak_orders
    if _is_exact(dynamics, {each.watched for each in barriers.values()}):
        orders = (math.inf,) * len(orders)
    return replace(
        dynamics,
        updates=tuple(updates.values()),
        noise=without_noise(dynamics, draws),
        values=values,
        step=assuming(dynamics, weights.margins),
        weak_orders=orders,
        bridged=(),
        corridors=(),
        smoothed_states=dynamics.smoothed_states | set(extrema),
    ).carrying(weights.states)


def _require_seen_by_steps(problem: Problem, extremum: Extremum) -> None:
    """Where an event moves what is watched, the next step must start from the new value, and so test it."""
    model = problem.model
    if depends(extremum.watched, [carried.symbol for carried in model.path_states]):
        raise NotSmoothable("an extremum watches another path functional")
    moving = [event for event in model.events if depends(extremum.watched, event.targets)]
    dates = [date for event in moving for date in problem.schedules[event.schedule or 0]]
    if moving and (model.can_stop or len(set(dates)) < len(dates) or {0, problem.horizon} & set(dates)):
        raise NotSmoothable("an event sets what an extremum watches to a value from which no step starts")


def _barrier(dynamics: Dynamics, extremum: Extremum, level: Expr) -> _Barrier:
    watched = extremum.watched
    if isinstance(watched, fn.absolute) and extremum.side > 0:
        barrier = _Barrier(watched.args[0], lows=(-level,), highs=(level,))
    elif extremum.side > 0:
        barrier = _Barrier(watched, lows=(), highs=(level,))
    else:
        barrier = _Barrier(watched, lows=(level,), highs=())
    model = dynamics.model
    if any(depends(watched, [approach.edge.state]) for approach in model.approaches):
        raise NotSmoothable("a barrier is close to where the noise vanishes")
    # A function with flat parts can rest exactly on a level, where < and ≤ differ.
    if contains(barrier.watched, fn.DISCONTINUITIES + fn.KINKS, model.markov_state):
        raise NotSmoothable("an extremum watches a function with a kink or a jump")
    if not any(model.loadings(barrier.watched).values()):
        raise NotSmoothable("an extremum watches a function without noise")
    return barrier


def _is_exact(dynamics: Dynamics, watched: set[Expr]) -> bool:
    """Returns whether the weights have no bias, as on one Brownian or geometric Brownian motion."""
    model, step = dynamics.model, dynamics.step
    rates = (model.source, *(carried.rate for carried in model.path_states))
    integrates = any(rate != 0 for rate in rates) or not variables(model.discount) <= set(model.parameters)
    is_exact_step = (step.weak_order or dynamics.scheme.weak_order) == dynamics.scheme.weak_order == math.inf
    return is_exact_step and not integrates and len(watched) == 1 and is_brownian(model, step, *watched)


class _Weights:
    """This collects in `states` a weight for each set of barriers that some value needs together."""

    def __init__(
        self,
        problem: Problem,
        dynamics: Dynamics,
        after: dict[Symbol, Expr],
        barriers: dict[Symbol, _Barrier],
        positive: frozenset[Symbol],
    ) -> None:
        self.problem, self.dynamics, self.after = problem, dynamics, after
        self.barriers, self.positive = barriers, positive
        self.states: dict[Symbol, tuple[Expr, Expr]] = {}
        self.margins: list[Expr] = sorted(positive, key=str)
        self._symbols: dict[_Barrier, Symbol] = {}

    def mean_of(self, value: Expr) -> Expr:
        """Returns the value's mean over the bridges, given the path on the grid.

        A function of indicators is a polynomial in them, whose coefficients are its finite differences.
        """
        present = [symbol for symbol in self.barriers if symbol in variables(value)]
        if len(present) > _MOST_BARRIERS:
            raise NotSmoothable(f"a payoff has more than {_MOST_BARRIERS} barriers")
        terms = {(): value}
        for symbol in present:
            dead = {key: substitute(term, {symbol: ZERO}) for key, term in terms.items()}
            terms = dead | {
                (*key, symbol): substitute(term, {symbol: ONE}) - dead[key] for key, term in terms.items()
            }
        return sp.Add(*(term * self._chance(key) for key, term in terms.items() if term != 0))

    def _chance(self, symbols: Sequence[Symbol]) -> Expr:
        """Returns the probability of surviving all these barriers.

        The bridges of different functions are taken as independent, which leaves a bias of order h.
        """
        chances, barriers = [], [self.barriers[symbol] for symbol in symbols]
        for watched in dict.fromkeys(each.watched for each in barriers):
            _, lows, highs = zip(*(each for each in barriers if each.watched == watched), strict=True)
            joint = _Barrier(watched, tuple(itertools.chain(*lows)), tuple(itertools.chain(*highs)))
            if joint not in self._symbols:
                weight = self._symbols[joint] = internal("survival", len(self._symbols))
                has_stopped = STOPPED if self.dynamics.model.can_stop else ZERO
                self.states[weight] = (ONE, weight * chosen(has_stopped, ONE, self._over_step(joint)))
            chances.append(self._symbols[joint])
        return sp.Mul(*chances)

    def _require_positive(self, levels: Sequence[Expr]) -> None:
        if not all(evaluate(level, self.problem.start) > 0 for level in levels):
            raise NotSmoothable("a geometric state that may be negative has a barrier that is not positive")
        self.margins += levels

    def _over_step(self, barrier: _Barrier) -> Expr:
        model, watched = self.dynamics.model, barrier.watched
        start, end = watched, substitute(watched, self.after)
        low = reduce(fn.maximum, barrier.lows) if barrier.lows else None
        high = reduce(fn.minimum, barrier.highs) if barrier.highs else None
        if watched in self.dynamics.step.logarithmic:
            levels = (*barrier.lows, *barrier.highs)
            if watched not in self.positive:
                # A state that an event takes below zero is then on the right side of each level.
                self._require_positive(levels)
            start = fn.log(fn.maximum(watched, TINY))
            end = start + log_ratio(end, watched)
            low, high = (None if x is None else fn.log(fn.maximum(x, TINY)) for x in (low, high))
        rate = variance_of(model, self.dynamics.step, watched)
        if not depends(simplified(rate), model.markov_state):
            rate = simplified(rate)
        variance = fn.maximum(fn.absolute(rate) * STEP, TINY)
        if low is not None and high is not None:
            return _between(start - low, end - low, fn.maximum(high - low, ZERO), variance)
        first, second = (start - low, end - low) if high is None else (high - start, high - end)
        return 1 - fn.exp(-2 * fn.maximum(first, ZERO) * fn.maximum(second, ZERO) / variance)


def _between(start: Expr, end: Expr, width: Expr, variance: Expr) -> Expr:
    """Returns the chance that a bridge stays in (0, width): the killed density over the free one."""
    is_inside = fn.less(ZERO, fn.minimum(fn.minimum(start, end), width - fn.maximum(start, end)))
    a, b = (fn.minimum(fn.maximum(x, ZERO), width) for x in (start, end))
    shifts = [k * width for k in range(-_IMAGES, _IMAGES + 1)]
    # One more makes the reflected images symmetric about the middle of the corridor.
    reflected = [shifts[0] - width, *shifts]
    images = sp.Add(
        *(fn.exp(-2 * shift * (shift + b - a) / variance) for shift in shifts),
        *(-fn.exp(-2 * (a + shift) * (b + shift) / variance) for shift in reflected),
    )
    # Where the sine series is not used, it is given arguments that keep it finite.
    span = fn.maximum(width, fn.number(1e-50))
    ratio, pi = fn.maximum(variance / span**2, HALF), fn.number(math.pi)
    modes = (
        fn.exp(-((n * pi) ** 2) * ratio / 2) * _sine(n, pi * a / span) * _sine(n, pi * b / span)
        for n in range(1, _SINES + 1)
    )
    sines = 2 * fn.sqrt(2 * pi * ratio) * fn.exp(((b - a) / span) ** 2 / (2 * ratio)) * sp.Add(*modes)
    return chosen(is_inside, chosen(fn.less(2 * variance, width**2), images, sines), ZERO)


def _sine(n: int, angle: Expr) -> Expr:
    """Returns sin(n·angle) from one sine and one cosine, by Chebyshev's polynomial of the second kind."""
    x = internal("cosine")
    return fn.sin(angle) * substitute(sp.chebyshevu_poly(n - 1, x), {x: fn.cos(angle)})
