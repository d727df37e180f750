"""Preintegration averages a path's value exactly over one direction e of its noise.

Shifting the noise to y + s·e, with s Gaussian of mean −e·y/|e|² and variance 1/|e|², draws its component
along e afresh. Each state is carried with its dependence on s: a slope, an exponential rate, the series of a
sum of exponentials, or the bound on s that a barrier sets. The value is then integrated over s, which removes
its kinks and jumps (Griebel, Kuo and Sloan, 2013).
"""

from contextlib import suppress
from dataclasses import replace
from functools import reduce

import sympy as sp

from vrcli.problem import Problem
from vrcli.schemes import ROOT_STEP, STEP
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing import exponentials as forms
from vrcli.smoothing.barriers import DiscreteBarrier, discrete_barriers
from vrcli.smoothing.direction import across_motions, horizon_of, in_time
from vrcli.smoothing.exponentials import Expansion, Form, NotSmoothable
from vrcli.smoothing.integration import Integral
from vrcli.smoothing.paths import assuming, moved_by, positive_states, updates_of, without_floors
from vrcli.smoothing.roots import HalfLine, Roots, Series
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, evaluate, substitute, substitute_all, variables
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal, internals
from vrcli.symbolic.logic import chosen

# The derivation grows as the square of the number of motions, and beyond this takes longer than most runs.
_MOST_MOTIONS = 32
# A sum of exponentials is carried as a series while σ√T is at most this, where the degree is 32.
_LARGEST_RATE = 2.0
# A plan stays valid up to this multiple of the volatility for which the degree of its series was chosen.
_RATE_ALLOWANCE = 2
_UNBOUNDED = fn.number(1e100)

_WEIGHT, _ALONG, _LENGTH = internal("direction_weight"), internal("along"), internal("squared_length")


def preintegrated(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics integrated along all the motions, or else along those that drive no factor."""
    dynamics = without_floors(dynamics, positive_states(problem, dynamics))
    noise, states = dynamics.increments.symbols, dynamics.model.states
    if not dynamics.increments.law.is_gaussian:
        raise NotSmoothable(f"the increments of {dynamics.scheme.name} are not Gaussian")
    if dynamics.model.can_stop:
        raise NotSmoothable("an event can stop the path")
    if not 0 < len(noise) <= _MOST_MOTIONS:
        raise NotSmoothable(f"it takes from 1 to {_MOST_MOTIONS} Brownian motions")
    updates = dict(zip(states, dynamics.updates, strict=False))
    factors = [updates[x] for x in states if any(depends(updates[z], [x]) for z in states if z != x)]
    free = [y for y in noise if not depends(sp.Tuple(*factors), [y])]
    try:
        return _Shift(problem, dynamics, across_motions(problem, dynamics, noise)).integrated()
    except NotSmoothable:
        if len(free) in (0, len(noise)):
            raise
    return _Shift(problem, dynamics, across_motions(problem, dynamics, free)).integrated()


class _Shift:
    """This finds each state's form in s, and collects in `extra` the state that the forms need."""

    def __init__(self, problem: Problem, dynamics: Dynamics, direction: dict[Symbol, Expr]) -> None:
        self.problem, self.dynamics, self.updates = problem, dynamics, updates_of(dynamics)
        self.moved = moved_by(dynamics, direction)
        shifts = {y: entry * ROOT_STEP * _WEIGHT for y, entry in direction.items()}
        self.forms: dict[Symbol, Form] = {y: forms.affine(y, shift) for y, shift in shifts.items()}
        self.extra: dict[Symbol, tuple[Expr, Expr]] = {
            _ALONG: (ZERO, _ALONG + sp.Add(*(y * shift for y, shift in shifts.items()))),
            _LENGTH: (ZERO, _LENGTH + sp.Add(*(shift**2 for shift in shifts.values()))),
        }
        self.roots = Roots(problem, -_ALONG / _LENGTH, 1 / _LENGTH, positive_states(problem, dynamics))
        self.roots.margins += sorted(self.roots.positive, key=str)

    def integrated(self) -> Dynamics:
        dynamics = self.dynamics
        if not depends(sp.Tuple(*dynamics.values), self.moved):
            raise NotSmoothable("the payoff does not depend on the Gaussian noise")
        states = [x for x in self.moved if x in dynamics.model.states]
        self._follow_states(states)
        barriers, values = discrete_barriers(dynamics, self.moved)
        for x in self.moved[len(states) :]:
            if x not in barriers:
                self._follow_path_state(x)
        indicators: dict[Symbol, HalfLine] = {}
        for barrier in (each for group in barriers.values() for each in group):
            values = substitute_all(values, {barrier.survived: self._follow_barrier(barrier, indicators)})
        integral = Integral(self.roots, self.forms, indicators)
        values = tuple(map(integral, values))

        weight = {_WEIGHT: in_time(self.problem, sees_path=len(self.moved) > len(states))}
        return replace(
            dynamics,
            values=values,
            step=assuming(dynamics, self.roots.margins),
            smoothed_states=dynamics.smoothed_states | set(self.moved),
        ).carrying({x: (start, substitute(after, weight)) for x, (start, after) in self.extra.items()})

    def _slope(self, x: Symbol) -> Symbol:
        return internal("slope", self.dynamics.state.index(x))

    def _assume(self, x: Symbol, is_geometric: bool) -> None:
        self.forms[x] = (forms.exponential if is_geometric else forms.affine)(x, self._slope(x))

    def _confirm(self, x: Symbol, is_geometric: bool, expand: Expansion) -> None:
        """Checks that a step keeps the form assumed for a state, and records the update of its slope."""
        if depends(self.updates[x], set(self.moved) - self.forms.keys()):
            raise NotSmoothable("a path functional depends on a barrier")
        read = forms.as_exponential if is_geometric else forms.as_affine
        self.extra[self._slope(x)] = (ZERO, read(expand(self.updates[x]))[1])

    def _follow_states(self, states: list[Symbol]) -> None:
        geometric = self.dynamics.step.logarithmic
        for x in states:
            self._assume(x, x in geometric)
        expand = Expansion(self.forms)
        for x in states:
            self._confirm(x, x in geometric, expand)
        self.roots.series = self._series([x for x in states if x in geometric])

    def _series(self, states: list[Symbol]) -> Series | None:
        """Returns the series for sums of these geometric states, or None if their rates are not bounded.

        A state whose rate grows by ρ·w·h in a step, with a constant ρ ≥ 0, has a rate in [0, ρ√T].
        """
        rates, speeds, start = set(), [], self.problem.start
        for slope in map(self._slope, states):
            after = self.extra[slope][1]
            rise = substitute(after - slope, {_WEIGHT: ONE})
            speed = substitute(rise, {ROOT_STEP: ONE})
            if variables(speed) <= set(self.problem.model.parameters) and evaluate(speed, start) >= 0:
                third = derivative(derivative(derivative(rise, ROOT_STEP), ROOT_STEP), ROOT_STEP)
                if third == 0 and substitute(derivative(rise, ROOT_STEP), {ROOT_STEP: ZERO}) == 0:
                    rates |= {slope, after}
                    speeds.append(speed)
        if not speeds:
            return None
        largest = reduce(fn.maximum, speeds) * fn.sqrt(horizon_of(self.problem))
        if not 0 < (size := evaluate(largest, start)) <= _LARGEST_RATE:
            return None
        degree = Series.degree_for(size / 2)
        allowed = fn.number(_RATE_ALLOWANCE * Series.largest_centre(degree))
        return Series(rates, largest / 2, degree, margins=(*speeds, allowed - largest / 2))

    def _follow_path_state(self, x: Symbol) -> None:
        for is_geometric in (False, True):
            self._assume(x, is_geometric)
            with suppress(NotSmoothable):
                return self._confirm(x, is_geometric, Expansion(self.forms))
        del self.forms[x]
        return self._follow_sum(x)

    def _follow_sum(self, x: Symbol) -> None:
        """A sum of rising exponentials, such as an arithmetic average, is carried as its series in s."""
        update, series = self.updates[x], self.roots.series
        is_on_dates = isinstance(update, fn.where) and update.args[2] == x
        date, term = (update.args[0], update.args[1] - x) if is_on_dates else (ONE, update - x)
        if series is None or depends(date, self.moved) or depends(term, set(self.moved) - self.forms.keys()):
            raise NotSmoothable("a path functional is neither linear nor a sum of rising exponentials")
        form = Expansion(self.forms)(term)
        at_unit_step = {rate: substitute_all(p, {STEP: ONE}) for rate, p in form.items()}
        sign = self.roots.common_sign(at_unit_step)
        ((_, terms),) = series.summed(form).items()
        coefficients = internals(f"series_{self.dynamics.state.index(x)}", len(terms))
        for coefficient, each in zip(coefficients, terms, strict=True):
            self.extra[coefficient] = (ZERO, coefficient + chosen(date, sign, ZERO) * each)
        self.roots.sums.append(coefficients)
        self.forms[x] = {series.centre: tuple(sign * c for c in coefficients)}
        if (start := self.dynamics.initial[self.dynamics.state.index(x)]) != 0:
            at_start = internal("at_start", self.dynamics.state.index(x))
            self.extra[at_start], self.forms[x][ZERO] = (start, at_start), (at_start,)

    def _follow_barrier(self, barrier: DiscreteBarrier, indicators: dict[Symbol, HalfLine]) -> Expr:
        """Returns the indicator of survival, as that of s between two bounds which each date may tighten."""
        if depends(barrier.margin, set(self.moved) - self.forms.keys()):
            raise NotSmoothable("one barrier depends on another")
        side = self.roots.where_positive(Expansion(self.forms)(barrier.margin), or_zero=barrier.or_zero)
        low, high, above, below = internals(f"{barrier.survived.name[1:]}_bound", 4)
        room, falls = side.distance(ZERO), fn.less(side.slope, ZERO)
        lowest = chosen(barrier.at_start, -_UNBOUNDED, _UNBOUNDED)
        self.extra[low] = (lowest, chosen(barrier.date, chosen(falls, low, _raised(low, -room)), low))
        self.extra[high] = (
            _UNBOUNDED,
            chosen(barrier.date, chosen(falls, -_raised(-high, -room), high), high),
        )
        indicators[above], indicators[below] = HalfLine(-low, ONE), HalfLine(high, -ONE)
        return above * below


def _raised(bound: Expr, to: Expr) -> Expr:
    return fn.maximum(bound, fn.minimum(to, _UNBOUNDED))
