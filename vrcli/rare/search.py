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
from vrcli.rare.subset import Excursions, subset_simulation

# The routes share this many paths, and each has between the other two numbers.
_PATHS, _FEWEST_PATHS, _MOST_PATHS = 2048, 256, 1024
# The noise of one route's paths takes at most 32 MiB.
_MOST_FLOATS = 1 << 22
# A probe's drifts move its axis by these numbers of standard deviations. Beyond the last lies 1e-19.
_RADII = np.arange(2.0, 10.0)
# A probe has this many paths, and at most the second number of axes are probed.
_PROBE_PATHS, _MOST_AXES = 256, 64
# A probe is kept if it shows this share of a rare value, which is far below any accuracy that is asked for.
_MATTERS = 1e-5


@dataclass(frozen=True, eq=False)
class Search:
    """A method learns from the `first` paths of each route and the `probes`, and is checked on them `all`."""

    first: list[Excursions]
    second: list[Excursions]
    probes: list[Excursions]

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


def _largest_means(found: list[Excursions]) -> Array:
    largest: Array = np.max([each.means for each in found], axis=0)
    return largest


@np.errstate(all="ignore")
def searched(run: RunContext, event: RareEvent) -> Search | None:
    """Returns paths of the event, or None if nothing leads to it."""
    paths = min(_PATHS // max(len(event.routes), 1), _MOST_FLOATS // event.chain.layout.size)
    paths = min(max(1 << max(paths.bit_length() - 1, 0), _FEWEST_PATHS), _MOST_PATHS)

    def climbed(early: bool) -> list[Excursions]:
        found = (
            subset_simulation(run.phase("search", early, number), event, route, paths, early)
            for number, route in enumerate(event.routes)
        )
        return [each for each in found if each]

    first, second, probes = climbed(early=False), climbed(early=True), []
    least = _MATTERS * _largest_means([*first, *second]) if first or second else 0.0
    directions = axes(event.chain.layout, _MOST_AXES)
    for number, direction in enumerate((*directions, *-directions)):
        probe = _probe(event, direction, run.stream.child("probe", number))
        if (probe.means > least).any():
            probes.append(probe)
        run.report()
    search = Search(first, second, probes)
    return search if search.all else None


def _probe(event: RareEvent, direction: Array, stream: Stream) -> Excursions:
    """Returns weighted paths from an equal mixture of shifts of several lengths along one direction."""
    chain = event.chain
    line = mixture_of(chain.layout, np.full(len(_RADII), 1 / len(_RADII)), np.outer(_RADII, direction))
    noise = line.draw(chain, stream, 0, _PROBE_PATHS)
    deviations = np.nan_to_num(event.deviations(chain(noise)), posinf=0)
    return Excursions(line.likelihood_ratio(noise) / _PROBE_PATHS, noise, deviations)
