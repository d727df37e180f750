"""One-step smoothing integrates over a Gaussian s of each single step, given the path so far.

Each payment, and the value of stopping, is replaced by its mean over s. A path never stops: its weight is
multiplied by the chance p of going on, and it takes the step with s drawn from where it does go on (one-step
survival: Glasserman and Staum, 2001). The payoff at T is integrated over the s of the last step.
"""

import math
from dataclasses import replace

import sympy as sp

from vrcli.problem import TIME, Problem
from vrcli.problem.path_state import STOP_TIME, STOPPED
from vrcli.schemes import STEP
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.moment import ACCRUED
from vrcli.smoothing import exponentials as forms
from vrcli.smoothing.collapse import COLLAPSED
from vrcli.smoothing.direction import across_motions
from vrcli.smoothing.exponentials import NotSmoothable
from vrcli.smoothing.integration import Integral, interval
from vrcli.smoothing.paths import assuming, decided, moved_by, positive_states, updates_of, without_floors
from vrcli.smoothing.regions import Region, intersection, region_of, with_plain_comparisons
from vrcli.smoothing.roots import Roots
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, substitute, substitute_all, variables
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal
from vrcli.symbolic.logic import chosen

_S, _WEIGHT = internal("gaussian"), internal("survival_weight")
# The normal quantile resolves probabilities down to this.
_LEAST_PROBABILITY = fn.number(2.0**-52)


def one_step_smoothed(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics with its dated payments and stops integrated, and its last step if it can be."""
    if dynamics.faults:
        raise NotSmoothable("an event can take a state out of its domain")
    return _OneStep(problem, without_floors(dynamics, positive_states(problem, dynamics))).smoothed()


class _OneStep:
    """`after` has the state at the end of a step, as a function of s, on a path that has not stopped."""

    def __init__(self, problem: Problem, dynamics: Dynamics) -> None:
        if dynamics.model.can_stop and dynamics.initial[dynamics.state.index(STOPPED)] != 0:
            raise NotSmoothable("a path can stop at time 0")
        self.dynamics = dynamics
        self.drawn, in_terms_of_s = _gaussian_of(problem, dynamics)
        updates = decided(substitute_all(dynamics.updates, in_terms_of_s), {STOPPED: ZERO})
        self.after = dict(zip(dynamics.state, map(with_plain_comparisons, updates), strict=True))
        self.roots = Roots(problem, ZERO, ONE, positive_states(problem, dynamics))
        self.integral = Integral(self.roots, {_S: forms.affine(ZERO, ONE)})
        self.stops = _stops(self.after.get(STOPPED, ZERO))
        self.weight = _WEIGHT if self.stops else ONE
        self.extra: dict[Symbol, tuple[Expr, Expr]] = {}

    def smoothed(self) -> Dynamics:
        dynamics = self.dynamics
        # What has accrued is a term of each payoff's value, and nothing else reads it.
        unpaid = substitute_all(dynamics.values, {ACCRUED: ZERO})
        is_payoff = (depends(value, [ACCRUED]) for value in dynamics.values)
        earned = [
            (ACCRUED if flag else ZERO) + self._on_stopping(value)
            for flag, value in zip(is_payoff, unpaid, strict=True)
        ]
        updates = self._surviving()
        if ACCRUED in updates:
            updates[ACCRUED] = ACCRUED + self.weight * self.integral(_growth(self.after[ACCRUED]))

        running = decided(unpaid, {STOPPED: ZERO})
        try:
            at_end, is_smooth = self._over_last_step(running), True
        except NotSmoothable:
            if not (self.stops or any(event.pay != 0 for event in dynamics.model.events)):
                raise
            at_end = tuple(self.weight * value for value in running)
            is_smooth = not contains(sp.Tuple(*running), fn.DISCONTINUITIES, dynamics.state)

        values = tuple(a + b for a, b in zip(earned, at_end, strict=True))
        return replace(
            dynamics,
            updates=tuple(updates.values()),
            values=values,
            step=assuming(dynamics, [*self.roots.margins, *sorted(self.roots.positive, key=str)]),
            smoothed_states=dynamics.smoothed_states | (self._smoothed_states() if is_smooth else set()),
        ).carrying(self.extra)

    def _at_end_of_step(self, value: Expr) -> Expr:
        end = TIME + STEP
        return with_plain_comparisons(substitute(value, self.after | {TIME: end, STOP_TIME: end}))

    @property
    def _goes_on(self) -> Expr:
        return sp.Mul(*(1 - stop for stop in self.stops))

    def _on_stopping(self, value: Expr) -> Expr:
        """Returns a state that sums, over the steps, the mean of the value on the paths that stop there."""
        (stopped,) = decided([value], {STOPPED: ONE})
        if not self.stops or stopped == 0:
            return ZERO
        observations = (event for event in self.dynamics.model.events if event.is_observation)
        if depends(stopped, [x for event in observations for x in event.targets]):
            raise NotSmoothable("the value of a stopped path still changes on later dates")
        total = internal("on_stopping", len(self.extra))
        mean = self.integral((1 - self._goes_on) * self._at_end_of_step(stopped))
        self.extra[total] = (ZERO, total + _WEIGHT * mean)
        return total

    def _surviving(self) -> dict[Symbol, Expr]:
        """Returns the updates of a path whose s is drawn from where no event stops it."""
        s = self.drawn
        if self.stops:
            regions = [region_of(stop, _S, self.roots, self.integral.expand) for stop in self.stops]
            chance, s = _drawn_from(intersection([region.complement for region in regions]), self.drawn)
            self.extra[_WEIGHT] = (ONE, _WEIGHT * chance)
        updates = substitute_all(decided(self.after.values(), dict.fromkeys(self.stops, ZERO)), {_S: s})
        return dict(zip(self.after, updates, strict=True))

    def _over_last_step(self, values: tuple[Expr, ...]) -> tuple[Expr, ...]:
        """Returns the values' means over the last step's s.

        The integrals are taken once, at T, from copies of what the latest step started with.
        """
        ends = decided(map(self._at_end_of_step, values), dict.fromkeys(self.stops, ZERO))
        if not self.stops and not depends(sp.Tuple(*ends), [_S]):
            raise NotSmoothable("the payoff does not depend on the Gaussian noise")
        means = [self.weight * self.integral(self._goes_on * end) for end in ends]
        changing = sorted(variables(sp.Tuple(*means)) - set(self.dynamics.model.parameters), key=str)
        copies = {x: internal("latest", k) for k, x in enumerate(changing)}
        self.extra |= {copy: (ZERO, x) for x, copy in copies.items()}
        return substitute_all(means, copies)

    def _smoothed_states(self) -> set[Symbol]:
        """Returns the states whose discontinuities are integrated out.

        There are none if a state remembers a discontinuity, as does a flag that an event sets.
        """
        model = self.dynamics.model
        remembered = [carried.watched for carried in model.path_states] + [model.discount]
        for event in (event for event in model.events if event.assignments):
            remembered += [value for _, value in event.assignments]
            remembered += [] if event.stops else [event.condition]
        if contains(sp.Tuple(*remembered), fn.DISCONTINUITIES, model.markov_state):
            return set()
        moved = {x for x in model.states if depends(self.after[x], [_S])}
        return moved | {STOPPED} if self.stops else moved


def _gaussian_of(problem: Problem, dynamics: Dynamics) -> tuple[Expr, dict[Expr, Expr]]:
    """Returns a standard Gaussian of the step, and the noise in terms of it and what is independent of it."""
    if COLLAPSED in dynamics.state:
        drawn = updates_of(dynamics)[COLLAPSED]
        return drawn, {drawn: _S}
    noise = dynamics.increments
    if not (noise.law.is_gaussian and moved_by(dynamics, noise.symbols)):
        raise NotSmoothable(f"this {dynamics.scheme.name} step has no Gaussian noise")
    direction = across_motions(problem, dynamics, noise.symbols)
    length = fn.number(math.sqrt(sum(entry**2 for entry in direction.values())))
    drawn = sp.Add(*(y * entry / length for y, entry in direction.items()))
    return drawn, {y: y + entry / length * (_S - drawn) for y, entry in direction.items()}


def _stops(stopped: Expr) -> list[Expr]:
    """Returns the condition of each event that stops, in order, given that no earlier one has fired."""
    if stopped == 0:
        return []
    if not (isinstance(stopped, fn.where) and stopped.args[1] == 1):
        raise NotSmoothable("every path stops")
    condition, _, earlier = stopped.args
    before = _stops(earlier)
    return [*before, *decided([condition], dict.fromkeys(before, ZERO))]


def _growth(accrued: Expr) -> Expr:
    """Returns what a step adds to the accrued payments, as a sum with a term for each event."""
    if isinstance(accrued, fn.where):
        condition, with_payment, without = accrued.args
        return _growth(without) + chosen(condition, with_payment - without, ZERO)
    return accrued - ACCRUED


def _drawn_from(region: Region, gaussian: Expr) -> tuple[Expr, Expr]:
    """Returns the region's probability, and the point in it that has the same quantile as the Gaussian."""
    is_gap = region.is_union and len(region.sides) > 1
    low, high = map(fn.normcdf, interval(region.complement.sides if is_gap else region.sides, ZERO, ONE))
    chance = 1 - (high - low) if is_gap else high - low
    share = chance * fn.normcdf(gaussian)
    quantile = chosen(fn.less(share, low), share, share + high - low) if is_gap else low + share
    return chance, fn.normal_quantile(
        fn.minimum(fn.maximum(quantile, _LEAST_PROBABILITY), 1 - _LEAST_PROBABILITY)
    )
