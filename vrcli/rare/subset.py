"""Subset simulation (Au and Beck, 2001) draws paths of a rare event by raising a threshold in stages.

Each stage keeps the paths that have come closest, copies them, and moves the copies' noise by Metropolis steps
that leave its law alone (preconditioned Crank–Nicolson). It assumes nothing of the event's shape.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.kernels import Array, compile_kernel
from vrcli.kernels.streams import Stream
from vrcli.meter import charge
from vrcli.rare.detection import RareEvent
from vrcli.rare.routes import Route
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
# The routes share this many paths, and each has between the other two numbers.
_PATHS, _FEWEST_PATHS, _MOST_PATHS = 2048, 256, 1024
# The noise of one route's paths takes at most 32 MiB.
_MOST_FLOATS = 1 << 22

_OLD, _FRESH, _KEEP, _RENEW = internals("move", 4)


@dataclass(frozen=True, eq=False)
class Excursions:
    """These are paths of one route, drawn given that it is taken, which has about this `probability`.

    `deviations` is by (rare value, path).
    """

    probability: float
    noise: list[Array]
    deviations: Array

    @property
    def means(self) -> Array:
        """The part of each rare value's mean deviation that comes from this route."""
        means: Array = self.probability * self.deviations.mean(axis=1)
        return means


@dataclass(frozen=True, eq=False)
class Search:
    """Each route is searched twice. A method may learn from the `first` paths, and is checked on them `all`."""

    first: list[Excursions]
    second: list[Excursions]

    @property
    def all(self) -> list[Excursions]:
        return [*self.first, *self.second]

    @cached_property
    def means(self) -> Array:
        """Each rare value's mean deviation, to a factor of about 2. Routes overlap, so the largest counts."""
        searches = [found for found in (self.first, self.second) if found]
        means: Array = np.mean([np.max([each.means for each in found], axis=0) for found in searches], axis=0)
        return means

    @cached_property
    def mean_squares(self) -> Array:
        squares: Array = np.max(
            [each.probability * (each.deviations**2).mean(axis=1) for each in self.all], axis=0
        )
        return squares


def searched(run: RunContext, event: RareEvent) -> Search | None:
    """Returns paths of the event, or None if no route leads to it."""
    first = _excursions(run.phase("search"), event)
    return Search(first, _excursions(run.phase("check"), event)) if first else None


@np.errstate(all="ignore")
def _excursions(run: RunContext, event: RareEvent) -> list[Excursions]:
    """Returns paths of each route that can be reached and on which some rare value is not its usual one."""
    paths = min(_PATHS // max(len(event.routes), 1), _MOST_FLOATS // event.chain.layout.size)
    paths = min(max(1 << max(paths.bit_length() - 1, 0), _FEWEST_PATHS), _MOST_PATHS)
    found = []
    for number, route in enumerate(event.routes):
        if reached := _Population(event, route, run.stream.child(number), paths).climb(run.report):
            found.append(reached)
    return found


def margins_of(chain: Chain, route: Route, noise: Sequence[Array]) -> Array:
    """Returns each margin of a route by path: at the horizon, or at its largest if any time will do."""
    kernel = chain.kernel([margin.expr for margin in route], chain.dynamics.state)
    at_any_time = np.array([margin.at_any_time for margin in route])
    if not at_any_time.any():
        return kernel(
            chain.advance(chain.start(noise[0].shape[-1], noise), noise), chain.parameters, chain.table[-1]
        )
    by_time = kernel(chain.record(noise), chain.parameters, chain.table)
    return np.where(at_any_time[:, None], by_time.max(axis=0), by_time[-1])


def spreads_of(margins: Array) -> Array:
    """Returns a column of the margins' standard deviations, with 1 for any that has none."""
    spreads = margins.std(axis=1, keepdims=True)
    return np.where(np.isfinite(spreads) & (spreads > 0), spreads, 1.0)


class _Population:
    """A path's score is its smallest margin, each in units of its own spread."""

    def __init__(self, event: RareEvent, route: Route, stream: Stream, paths: int) -> None:
        self.event, self.route, self.stream, self.paths = event, route, stream, paths
        self.chain = chain = event.chain
        self.generator = stream.child("choices").generator()
        self.noise = chain.draw(stream, 0, paths)
        self.spreads = spreads_of(margins_of(chain, route, self.noise))
        self.scores = self._scored(self.noise)
        self.renewal, self.drawn = 0.7, paths

    def _scored(self, noise: Sequence[Array]) -> Array:
        scores = (margins_of(self.chain, self.route, noise) / self.spreads).min(axis=0)
        return np.where(np.isfinite(scores), scores, -math.inf)

    def climb(self, report: Callable[[], None]) -> Excursions | None:
        """Takes the paths into the event, or returns None if they do not get there.

        An event that stops or resets a path at a boundary keeps the margin from ever being positive. The paths
        are then those of the first stage in which the event has happened to many.
        """
        probability, on_the_way = 1.0, None
        while probability > SMALLEST_PROBABILITY:
            threshold = min(float(np.sort(self.scores)[-int(_KEPT * self.paths) - 1]), 0.0)
            survivors = np.flatnonzero(self.scores > threshold)
            if not len(survivors):
                break
            probability *= len(survivors) / self.paths
            copies = np.resize(self.generator.permutation(survivors), self.paths)
            self.noise = [np.take(tile, copies, axis=-1) for tile in self.noise]
            self.scores = self.scores[copies]
            for _ in range(_MOVES if threshold else _LAST_MOVES):
                self._move(threshold)
                report()
            if not threshold:
                reached = self._excursions(probability)
                return reached if reached.deviations.any() else on_the_way
            if self.event.has_events and on_the_way is None:
                stage = self._excursions(probability)
                if stage.deviations.any(axis=0).mean() > _KEPT / 2:
                    on_the_way = stage
        return on_the_way

    def _excursions(self, probability: float) -> Excursions:
        deviations = np.nan_to_num(self.event.deviations(self.chain(self.noise)), posinf=0)
        return Excursions(probability, self.noise, deviations)

    def _move(self, threshold: float) -> None:
        fresh = self.chain.draw(self.stream, self.drawn, self.paths)
        self.drawn += self.paths
        groups = zip(self.chain.layout.groups, self.noise, fresh, strict=True)
        proposed = [self._proposed(group.law, old, new) for group, old, new in groups]
        scores = self._scored(proposed)
        is_accepted = scores > threshold
        self.noise = [np.where(is_accepted, new, old) for new, old in zip(proposed, self.noise, strict=True)]
        self.scores = np.where(is_accepted, scores, self.scores)
        self.renewal = min(self.renewal * math.exp(is_accepted.mean() - _ACCEPTANCE), 1.0)
        charge(10 * self.chain.layout.size * self.paths)

    def _proposed(self, law: Law, old: Array, fresh: Array) -> Array:
        """Gaussian variables become √(1 − r²)·old + r·fresh. Any others are drawn anew with probability r²."""
        if not old.size:
            return old
        if not law.is_gaussian:
            return np.where(self.generator.random(old.shape) < self.renewal**2, fresh, old)
        kernel = compile_kernel((_KEEP * _OLD + _RENEW * _FRESH,), ((_OLD,), (_FRESH,)), ((_KEEP, _RENEW),))
        shares = np.array([math.sqrt(1 - self.renewal**2), self.renewal])
        return kernel(*(tile.reshape(-1, 1, self.paths) for tile in (old, fresh)), shares).reshape(old.shape)
