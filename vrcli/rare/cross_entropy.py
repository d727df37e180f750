"""The drifts are fitted to paths of the event, and then checked against other paths that they have not seen.

Subset simulation gives the first paths. The cross-entropy method (Rubinstein and Kroese, 2004) then samples
under the mixture and fits it again to the weighted paths. A mixture's own sample cannot show a mode that it
misses. Paths of an independent subset simulation can: their likelihood ratios are huge there.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.rare.clusters import Clusters, coefficients, fit_clusters, mixture_of
from vrcli.rare.detection import RareEvent, effective_paths
from vrcli.rare.mixture import Mixture
from vrcli.rare.search import Search
from vrcli.rare.subset import Excursions
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import tile_width

# A mixture has at most this many drifts for each route, and the second number to spare.
_DRIFTS_PER_ROUTE, _SPARE_DRIFTS = 4, 12
# A probe starts a cluster if its paths that would count for this multiple of the mean carry the second share.
_UNCOVERED, _MATTERS = 100.0, 1e-5
# The paths of a subset simulation are copies of each other in part, and each counts as this much of a path.
_INDEPENDENCE = 0.25
# A round has this many paths for each drift, and between the other two numbers in all.
_PATHS_PER_DRIFT, _FEWEST_PATHS, _MOST_PATHS = 512, 4096, 16384
# The rounds end once the variance has not fallen to this share of its lowest, or after this many.
_PROGRESS, _MOST_ROUNDS = 0.7, 8
# They also end at this E[sample²]/mean², which smoothing alone may reach.
_GOOD_ENOUGH = 1.2
# Weights are cut off at that of the path of this rank, so that no few paths decide a fit.
_ELITE = 16
# A round of fewer effective paths than this, a few times those cut off, is too noisy to end the rounds.
_SETTLED = 4 * _ELITE
# A cluster that starts from one path keeps the coefficients beyond this many standard deviations. The others
# are most likely that path's noise.
_SIGNIFICANT = 2
# This share of the paths is spread evenly over the drifts, so that a light one is still seen.
_EVEN_SHARE = 0.2
# Beside ordinary values, this share of the paths has no drift, which bounds the ratio by its inverse.
_DEFENSIVE_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Fit:
    """This is a mixture for a `chain`, and how well it serves the worst of the rare values.

    `relative_variance` is E[sample²]/mean², by the larger of two estimates. `largest_sample` is the most that
    a path of the search would count for, over the mean. `samples` are the last round's, by (row, path).
    """

    chain: Chain
    mixture: Mixture
    relative_variance: float
    largest_sample: float
    samples: Array

    @property
    def cost(self) -> float:
        """The operations for one effective path."""
        return self.relative_variance * self.chain.steps * self.chain.cost_per_step


def fit_plain(event: RareEvent, search: Search, stream: Stream) -> Fit | None:
    """Returns the mixture for the event's own chain, or None if its paths do not meet the event."""
    parts = [_clusters_of(event, each, search.means) for each in search.first or search.second]
    for probe in search.probes:
        relative = _inverse(search.means) @ probe.deviations
        if parts:
            ratios = _mixture_of(event, event.chain, Clusters.joined(parts)).likelihood_ratio(probe.noise)
            relative = np.where(ratios * relative > _UNCOVERED, relative, 0.0)
        if (masses := probe.weights * relative).sum() > _MATTERS:
            heaviest = coefficients(event.chain.layout, probe.noise)[np.argmax(masses)]
            centre = np.where(abs(heaviest) > _SIGNIFICANT, heaviest, 0)
            parts.append(Clusters(masses.sum(keepdims=True), centre[None]))
    if not parts:
        return None
    start = _Round(event, event.chain, Clusters.joined(parts), stream.child(0))
    return _checked(_last_round(start, _most_drifts(event), stream), search)


def fit_smoothed(event: RareEvent, smoothed: Dynamics, search: Search, stream: Stream) -> Fit | None:
    """Returns the mixture for smoothed dynamics, or None if its paths do not meet the event.

    The rounds start from no drift, since one in a direction that is integrated out would only add noise.
    """
    start = _Round(event, replace(event.chain, dynamics=smoothed), None, stream.child(0))
    return _checked(_last_round(start, _most_drifts(event), stream), search)


@np.errstate(all="ignore")
def fit_to_routes(event: RareEvent, search: Search, stream: Stream) -> Fit:
    """Returns a mixture with drifts to every route that the search has reached, however narrow.

    A round would seldom hit such a route and would drop its drift, so the drifts are not refined.
    """
    parts, inverse = [], _inverse(search.means)
    for each in [*(search.first or search.second), *search.probes]:
        if each.approach:
            points = coefficients(event.chain.layout, each.approach)
            weights = np.full(len(points), inverse @ each.means / len(points))
            parts.append(fit_clusters(points, weights, _SPARE_DRIFTS, independence=_INDEPENDENCE))
        else:
            parts.append(_clusters_of(event, each, search.means))
    return _fit_of(_Round(event, event.chain, Clusters.joined(parts), stream), search, search.means)


def _most_drifts(event: RareEvent) -> int:
    return _DRIFTS_PER_ROUTE * len(event.routes) + _SPARE_DRIFTS


def _clusters_of(event: RareEvent, found: Excursions, means: Array) -> Clusters:
    """Returns the clusters of a route's paths, weighted so that every rare value counts the same."""
    weights = found.weights * (_inverse(means) @ found.deviations)
    points = coefficients(event.chain.layout, found.noise)[weights > 0]
    return fit_clusters(points, weights[weights > 0], _SPARE_DRIFTS, independence=_INDEPENDENCE)


def _inverse(means: Array) -> Array:
    return 1 / np.where(means > 0, means, math.inf)


class _Round:
    """This is a sample under the mixture of some clusters, or under the original law if there are none."""

    def __init__(self, event: RareEvent, chain: Chain, clusters: Clusters | None, stream: Stream) -> None:
        self.event, self.chain, self.clusters = event, chain, clusters
        self.mixture, usual = _mixture_of(event, chain, clusters), event.usual[:, None]
        paths = min(max(_PATHS_PER_DRIFT * len(self.mixture.shares), _FEWEST_PATHS), _MOST_PATHS)
        width, samples, points = min(tile_width(2 * chain.floats_per_path), _FEWEST_PATHS), [], []
        for first in range(0, paths, width):
            noise = self.mixture.draw(chain, stream, first, width)
            samples.append(self.mixture.likelihood_ratio(noise) * (require_finite(chain(noise)) - usual))
            points.append(coefficients(chain.layout, noise)[samples[-1][event.is_rare].any(axis=0)])
        self.points, self.samples = np.vstack(points), np.hstack(samples) + usual
        self.weighted = abs(np.hstack(samples)[event.is_rare])
        self.means = self.weighted.mean(axis=1)
        effective = effective_paths(self.weighted)
        self.relative_variance = self.weighted.shape[1] / effective[effective > 0].min(initial=math.inf)

    def refitted(self, most: int) -> Clusters:
        """Returns at most that many clusters, fitted to this round's weighted paths of the event."""
        weights = _inverse(self.means) @ self.weighted[:, self.weighted.any(axis=0)] / self.weighted.shape[1]
        weights = np.minimum(weights, np.sort(weights)[-min(_ELITE, len(weights))])
        return fit_clusters(self.points, np.maximum(weights, np.finfo(float).tiny), most, self.clusters)


def _last_round(latest: _Round, most_drifts: int, stream: Stream) -> _Round | None:
    """Returns the last round, or None if it saw nothing.

    Picking the round of lowest variance would favour one that has missed the tail.
    """
    lowest = math.inf
    for number in range(1, _MOST_ROUNDS):
        if not latest.means.any() or latest.relative_variance < _GOOD_ENOUGH:
            break
        is_settled = effective_paths(latest.weighted.sum(axis=0)) > _SETTLED
        if is_settled and latest.relative_variance > _PROGRESS * lowest:
            break
        lowest = min(lowest, latest.relative_variance)
        clusters = latest.refitted(most_drifts)
        latest = _Round(latest.event, latest.chain, clusters, stream.child(number))
    return latest if latest.means.any() else None


def _checked(fitted: _Round | None, search: Search) -> Fit | None:
    return _fit_of(fitted, search, fitted.means) if fitted else None


def _fit_of(fitted: _Round, search: Search, rare_means: Array) -> Fit:
    """Returns the round's mixture, with what the paths of the search show of its variance.

    Let d be a rare value, and c = E[d | the noise that smoothing keeps]. The mean square of a sample is
    E[ratio·c²] = E[ratio·c·d], so paths of the event give all of it, whether the mixture visits them or not.
    """
    event, chain = fitted.event, fitted.chain
    relative_variance, largest = max(fitted.relative_variance, 1.0), 0.0
    for each in search.all:
        noise = _kept_noise(event.chain.dynamics, chain.dynamics, each.noise)
        is_taken = each.deviations.any(axis=1)
        means = rare_means[is_taken, None]
        samples = fitted.mixture.likelihood_ratio(noise) * event.deviations(chain(noise))[is_taken] / means
        shares = each.weights * each.deviations[is_taken] / means
        samples = np.where(shares > 0, np.nan_to_num(samples, nan=math.inf), 0.0)
        relative_variance = max(
            relative_variance, np.nan_to_num(np.vecdot(shares, samples), nan=math.inf).max()
        )
        largest = max(largest, samples[shares > _MATTERS].max(initial=0))
    return Fit(chain, fitted.mixture, float(relative_variance), float(largest), fitted.samples)


def _kept_noise(plain: Dynamics, smoothed: Dynamics, noise: list[Array]) -> list[Array]:
    """Returns the part of a plain path's noise that smoothing has not integrated out."""
    if smoothed is plain:
        return noise
    tiles = {group.law: (group.symbols, tile) for group, tile in zip(plain.noise, noise, strict=False)}
    kept = []
    for law, symbols in smoothed.noise:
        drawn, tile = tiles[law]
        kept.append(np.take(tile, np.array([drawn.index(y) for y in symbols], int), axis=1))
    return [*kept, *noise[len(plain.noise) :]]


def _mixture_of(event: RareEvent, chain: Chain, clusters: Clusters | None) -> Mixture:
    if clusters is None:
        return mixture_of(chain.layout, np.ones(1))
    masses, centres = clusters
    shares = (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(masses)
    if event.is_ordinary.any():
        shares = np.append((1 - _DEFENSIVE_SHARE) * shares, _DEFENSIVE_SHARE)
        centres = np.vstack([centres, np.zeros_like(centres[0])])
    return mixture_of(chain.layout, shares, centres)
