"""Subset simulation (Au and Beck, 2001) draws paths of a rare event by raising a threshold in stages.

Each stage keeps the paths that have come closest, copies them, and moves their noise by Metropolis steps
that leave its law alone (preconditioned Crank–Nicolson). It assumes nothing of the event's shape.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.kernels import Array, compile_kernel
from vrcli.meter import charge
from vrcli.rare.detection import RareEvent
from vrcli.rare.routes import Route, boundaries_of_events
from vrcli.schemes.laws import Law
from vrcli.simulation.chain import Chain
from vrcli.symbolic.functions import internals

SMALLEST_PROBABILITY = 1e-24
"""A route that is less likely than this is given up."""

# A stage keeps this share of the paths. Au and Beck take 0.1, and a larger share loses fewer modes.
_KEPT = 0.2
# There are this many Metropolis steps in a stage, and the second number in the last, whose paths are used.
_MOVES, _LAST_MOVES = 3, 8
# The size of a move is steered toward this rate of acceptance.
_ACCEPTANCE = 0.35
# This is the r of the first move, √(1 − r²)·old + r·fresh.
_FIRST_RENEWAL = 0.7
# Below this rate of acceptance r falls in proportion to it, at most by the second factor in one move. Toward
# a narrow window it has to keep up with stages that each leave a fifth of the width.
_STARVED, _FASTEST_FALL = 0.2, 0.25
# Paths whose margins are within this many standard deviations of 0 show the way to a route.
_NEAR = 0.2
# A climb has come to the top of its margin if the last stage closed less than this share of the distance.
_AT_THE_TOP = 1e-6
# A climb is also at its top if over this share of all paths end on an event's boundary.
_ORDINARY = 0.01

_OLD, _FRESH, _KEEP, _RENEW = internals("move", 4)


@dataclass(frozen=True, eq=False)
class Excursions:
    """These are weighted paths of a part of the event. `deviations` is by (rare value, path).

    Paths that have climbed a `route` come with the noise of their `approach`, the first stage that was near
    it. Inside a narrow route they are copies of a few, but there they still varied freely.
    """

    weights: Array
    noise: list[Array]
    deviations: Array
    route: Route | None = None
    approach: list[Array] | None = None

    @property
    def means(self) -> Array:
        """What this part of the event adds to each rare value's mean deviation."""
        return self.deviations @ self.weights


class Shortfall(NamedTuple):
    """A route that was not reached has at most about this `probability`.

    The nearest path ended at this `distance` from it, in standard deviations of its margins.
    """

    probability: float
    distance: float


def subset_simulation(
    run: RunContext, event: RareEvent, route: Route, paths: int, early: bool
) -> Excursions | Shortfall | None:
    """Returns paths of a route, or how far they fell short, or None if every value is as usual there.

    With `early`, the paths are first taken to where each margin is positive at some time.
    """
    population = _Population(run, event, paths)
    at_any_time = tuple(margin._replace(at_any_time=True) for margin in route)
    for goal in dict.fromkeys((at_any_time, route) if early else (route,)):
        if shortfall := population.climb(goal):
            return population.on_the_way or shortfall
    if (reached := population.excursions()).deviations.any():
        return replace(reached, route=route, approach=population.approach)
    return population.on_the_way


def margins_of(chain: Chain, route: Route, noise: Sequence[Array]) -> Array:
    """Returns each margin of a route by path: at the horizon, or at its largest if any time will do."""
    kernel = chain.kernel([margin.expr for margin in route], chain.dynamics.state)
    at_any_time = np.array([margin.at_any_time for margin in route])
    if not at_any_time.any():
        return kernel(
            chain.advance(chain.start(noise[0].shape[-1], noise), noise), chain.parameters, chain.table[-1]
        )
    by_time = kernel(chain.record(noise), chain.parameters, chain.table)
    margins: Array = np.where(at_any_time[:, None], by_time.max(axis=0), by_time[-1])
    return margins


def spreads_of(margins: Array) -> Array:
    """Returns a column of the margins' standard deviations, with 1 for any that has none."""
    spreads = margins.std(axis=1, keepdims=True)
    return np.where(np.isfinite(spreads) & (spreads > 0), spreads, 1.0)


class _Population:
    """The paths are drawn given that their scores pass a threshold, which has about this `probability`.

    A path's score is its smallest margin, each in units of its own spread. An event that stops or resets a
    path at a boundary keeps the margin from ever being positive. So `on_the_way` keeps the first stage in
    which the rare event has happened to many paths all the same.
    """

    def __init__(self, run: RunContext, event: RareEvent, paths: int) -> None:
        self.run, self.event, self.chain, self.paths = run, event, event.chain, paths
        self.generator = run.stream.child("choices").generator()
        self.noise = self._unconditioned = self.chain.draw(run.stream, 0, paths)
        self.probability, self.renewal, self.drawn = 1.0, _FIRST_RENEWAL, paths
        self.on_the_way: Excursions | None = None
        self.approach: list[Array] | None = None

    def _scored(self, noise: Sequence[Array]) -> Array:
        scores = (margins_of(self.chain, self.route, noise) / self.spreads).min(axis=0)
        return np.where(np.isfinite(scores), scores, -math.inf)

    def climb(self, route: Route) -> Shortfall | None:
        """Takes the paths to where the route's margins are positive, or returns how far they fell short."""
        self.route, self.spreads = route, spreads_of(margins_of(self.chain, route, self._unconditioned))
        self.scores, self.approach, passed = self._scored(self.noise), None, -math.inf
        while self.probability > SMALLEST_PROBABILITY:
            threshold = min(float(np.sort(self.scores)[-int(_KEPT * self.paths) - 1]), 0.0)
            survivors = np.flatnonzero(self.scores > threshold)
            if not len(survivors):
                is_at_the_top = threshold - passed < _AT_THE_TOP * -threshold
                if self.probability > _ORDINARY and -threshold < _AT_THE_TOP:
                    is_at_the_top |= route in boundaries_of_events(self.chain.problem.model)
                return Shortfall(0.0 if is_at_the_top else self.probability, -threshold)
            passed = threshold
            self.probability *= len(survivors) / self.paths
            copies = np.resize(self.generator.permutation(survivors), self.paths)
            self.noise = [np.take(tile, copies, axis=-1) for tile in self.noise]
            self.scores = self.scores[copies]
            for _ in range(_MOVES if threshold else _LAST_MOVES):
                self._move(threshold)
            if self.approach is None and threshold > -_NEAR:
                self.approach = self.noise
            if not threshold:
                return None
            if self.event.has_events and self.on_the_way is None:
                stage = self.excursions()
                if stage.deviations.any(axis=0).mean() > _KEPT / 2:
                    self.on_the_way = stage
        return Shortfall(0.0, -float(self.scores.max()))

    def excursions(self) -> Excursions:
        deviations = np.nan_to_num(self.event.deviations(self.chain(self.noise)), posinf=0)
        return Excursions(np.full(self.paths, self.probability / self.paths), self.noise, deviations)

    def _move(self, threshold: float) -> None:
        fresh = self.chain.draw(self.run.stream, self.drawn, self.paths)
        self.drawn += self.paths
        groups = zip(self.chain.layout.groups, self.noise, fresh, strict=True)
        proposed = [self._proposed(group.law, old, new) for group, old, new in groups]
        scores = self._scored(proposed)
        is_accepted = scores > threshold
        self.noise = [np.where(is_accepted, new, old) for new, old in zip(proposed, self.noise, strict=True)]
        self.scores = np.where(is_accepted, scores, self.scores)
        accepted = float(is_accepted.mean())
        factor = min(math.exp(accepted - _ACCEPTANCE), max(accepted / _STARVED, _FASTEST_FALL))
        self.renewal = min(self.renewal * factor, 1.0)
        charge(10 * self.chain.layout.size * self.paths)
        self.run.report()

    def _proposed(self, law: Law, old: Array, fresh: Array) -> Array:
        """Gaussian variables become √(1 − r²)·old + r·fresh. Others are drawn anew with probability r²."""
        if not old.size:
            return old
        if not law.is_gaussian:
            return np.where(self.generator.random(old.shape) < self.renewal**2, fresh, old)
        kernel = compile_kernel((_KEEP * _OLD + _RENEW * _FRESH,), ((_OLD,), (_FRESH,)), ((_KEEP, _RENEW),))
        shares = np.array([math.sqrt(1 - self.renewal**2), self.renewal])
        return kernel(*(tile.reshape(-1, 1, self.paths) for tile in (old, fresh)), shares).reshape(old.shape)
