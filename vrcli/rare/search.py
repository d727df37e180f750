"""The search gathers weighted paths of a rare event in three independent ways.

Each may find what the others miss. Subset simulation follows whatever raises a margin first. At the horizon,
that is a late excursion, though a path may as well cross early and stay. So a second one first raises the
margin's maximum over time. And in X + exp(5Y − 25) > 5.5 both follow X, though Y gets there more often. So
paths are also drawn with a constant drift along each axis of the noise, which is called a probe.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.rare.clusters import axes, mixture_of
from vrcli.rare.detection import RareEvent
from vrcli.rare.routes import Route
from vrcli.rare.subset import Excursions, Shortfall, subset_simulation

# The routes share this many paths, and each has between the other two numbers.
_PATHS, FEWEST_PATHS, _MOST_PATHS = 2048, 256, 1024
# The noise of one route's paths takes at most 32 MiB.
_MOST_FLOATS = 1 << 22
# A probe's drifts move its axis by these numbers of standard deviations. Beyond the last lies 1e-19.
_RADII = np.arange(2.0, 10.0)
# A probe has this many paths, and at most the second number of axes are probed.
_PROBE_PATHS, _MOST_AXES = 256, 64
# A probe is kept if it shows this share of a rare value, which is far below any accuracy that is asked for.
_MATTERS = 1e-5
# A part of the event is negligible below this share of ε, which allows for the search's factor of 2 and for
# several such parts. However loose ε is, it must also be below the second share of the whole.
_SHARE_OF_EPSILON, _SHARE_OF_WHOLE = 0.1, 0.01


@dataclass(frozen=True, eq=False)
class Search:
    """A method learns from the `first` paths of each route and the `probes`, and is checked on them `all`.

    `shortfalls` has the routes that neither subset simulation reached.
    """

    first: list[Excursions]
    second: list[Excursions]
    probes: list[Excursions]
    shortfalls: dict[Route, Shortfall]

    @property
    def all(self) -> list[Excursions]:
        return [*self.first, *self.second, *self.probes]

    @cached_property
    def means(self) -> Array:
        """Each rare value's mean deviation, to a factor of about 2.

        Routes overlap, so the largest counts. The errors of the two subset simulations are factors, so their
        mean is geometric. A probe is far noisier, and counts only for what they have not both seen.
        """
        found = [_largest_means(paths) for paths in (self.first, self.second) if paths]
        climbed = np.prod(found, axis=0) ** (1 / len(found)) if found else 0.0
        return np.where(climbed > 0, climbed, _largest_means(self.all))

    @cached_property
    def mean_squares(self) -> Array:
        squares: Array = np.max([each.deviations**2 @ each.weights for each in self.all], axis=0)
        return squares

    def negligible(self, run: RunContext) -> Array:
        """Returns how much of each rare value may be missed."""
        tolerances = run.relative * self.means if run.relative else run.tolerances.min()
        amounts: Array = np.minimum(_SHARE_OF_EPSILON * tolerances, _SHARE_OF_WHOLE * self.means)
        return amounts

    def negligible_probability(self, run: RunContext) -> float:
        """Returns the probability of paths that may be missed, if they pay as those that were found do."""
        is_found = self.means > 0
        typical = self.mean_squares[is_found] / self.means[is_found]
        return float((self.negligible(run)[is_found] / typical).min())


def _largest_means(found: list[Excursions]) -> Array:
    largest: Array = np.max([each.means for each in found], axis=0)
    return largest


@np.errstate(all="ignore")
def searched(run: RunContext, event: RareEvent) -> Search:
    """Returns paths of the event, of which there are none if nothing leads to it."""
    paths = min(_PATHS // max(len(event.routes), 1), _MOST_FLOATS // event.chain.layout.size)
    paths = min(max(1 << max(paths.bit_length() - 1, 0), FEWEST_PATHS), _MOST_PATHS)

    def climbed(early: bool) -> list[Excursions | Shortfall | None]:
        return [
            subset_simulation(run.phase("search", early, number), event, route, paths, early)
            for number, route in enumerate(event.routes)
        ]

    climbs, probes = (climbed(early=False), climbed(early=True)), []
    first, second = ([each for each in found if isinstance(each, Excursions)] for found in climbs)
    shortfalls = {
        route: min(one, other)
        for route, one, other in zip(event.routes, *climbs, strict=True)
        if isinstance(one, Shortfall) and isinstance(other, Shortfall)
    }
    least = _MATTERS * _largest_means([*first, *second]) if first or second else 0.0
    directions = axes(event.chain.layout, _MOST_AXES)
    for number, direction in enumerate((*directions, *-directions)):
        probe = _probe(event, direction, run.stream.child("probe", number))
        if (probe.means > least).any():
            probes.append(probe)
        run.report()
    return Search(first, second, probes, shortfalls)


def _probe(event: RareEvent, direction: Array, stream: Stream) -> Excursions:
    """Returns weighted paths from an equal mixture of shifts of several lengths along one direction."""
    chain = event.chain
    line = mixture_of(chain.layout, np.full(len(_RADII), 1 / len(_RADII)), np.outer(_RADII, direction))
    noise = line.draw(chain, stream, 0, _PROBE_PATHS)
    deviations = np.nan_to_num(event.deviations(chain(noise)), posinf=0)
    return Excursions(line.likelihood_ratio(noise) / _PROBE_PATHS, noise, deviations)
