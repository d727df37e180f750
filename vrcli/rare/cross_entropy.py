"""The drifts are fitted to paths of the event, and then checked against other paths that they have not seen.

Subset simulation gives the first paths. The cross-entropy method (Rubinstein and Kroese, 2004) then samples
under the mixture and fits it again to the weighted paths. A mixture's own sample cannot show a mode that it
misses. Paths of an independent subset simulation can: their likelihood ratios are huge there.
"""

import math
from dataclasses import dataclass

import numpy as np

from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.rare.clusters import Clusters, coefficients, fit_clusters, shifts_of
from vrcli.rare.detection import RareEvent, effective_paths
from vrcli.rare.mixture import Mixture
from vrcli.rare.subset import Excursions, excursions
from vrcli.simulation.chain import require_finite
from vrcli.simulation.sampler import tile_width

# A mixture is not trusted if its samples' mean square is more than this many times their squared mean. One
# drift gives about 9 on a half-space of probability 1e-12.
_LARGEST_RELATIVE_VARIANCE = 100.0
# An event that needs more drifts than this is taken to have a continuum of modes, as when it can happen at any
# time. A mixture leaves gaps between them, where the likelihood ratio has a heavy tail.
_DRIFTS_PER_ROUTE, _SPARE_DRIFTS = 2, 4
# The paths of a subset simulation are copies of each other in part, and each counts as this much of a path.
_INDEPENDENCE = 0.25
# A round has this many paths for each drift, and between the other two numbers in all.
_PATHS_PER_DRIFT, _FEWEST_PATHS, _MOST_PATHS = 512, 4096, 16384
# The rounds end once the variance has not fallen to this share of its lowest, or after this many.
_PROGRESS, _MOST_ROUNDS = 0.7, 8
# Weights are cut off at that of the path of this rank, so that no few paths decide a fit.
_ELITE = 16
# This share of the paths is spread evenly over the drifts, so that a light one is still seen.
_EVEN_SHARE = 0.2
# Where other values are not rare, this share of the paths has no drift, which bounds the ratio by its inverse.
_DEFENSIVE_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class Fit:
    """`relative_variance` is E[sample²]/mean² of the worst rare value, by the larger of two estimates.

    `samples` are those of the last round, by (expectation, path).
    """

    mixture: Mixture
    relative_variance: float
    samples: Array


def fit_mixture(event: RareEvent, found: list[Excursions], stream: Stream) -> Fit | None:
    """Returns the mixture for an event with these paths, or None if no few drifts pass the check."""
    last = _last_round(event, _clusters_of(event, found) if found else None, stream.child("fit"))
    if last is None:
        return None
    unseen = excursions(event, stream.child("check"))
    relative_variance = max(last.relative_variance, _checked(last, [*found, *unseen]))
    # A rare output that shares the paths with others has that many times fewer.
    if relative_variance > _LARGEST_RELATIVE_VARIANCE * np.count_nonzero(last.means):
        return None
    return Fit(last.mixture, relative_variance, last.samples)


def _most_drifts(event: RareEvent) -> int:
    return _DRIFTS_PER_ROUTE * len(event.routes) + _SPARE_DRIFTS


def _clusters_of(event: RareEvent, found: list[Excursions]) -> Clusters:
    """Returns the clusters of each route's paths, weighted so that every rare value counts the same."""
    means = sum(each.probability * each.deviations.mean(axis=1) for each in found)
    most, parts = _DRIFTS_PER_ROUTE + _SPARE_DRIFTS + 1, []
    for each in found:
        weights = each.probability * _inverse(np.asarray(means)) @ each.deviations / each.deviations.shape[1]
        points = coefficients(event.chain.layout, each.increments[..., weights > 0])
        parts.append(fit_clusters(points, weights[weights > 0], most, independence=_INDEPENDENCE))
    return Clusters.joined(parts)


def _inverse(means: Array) -> Array:
    return 1 / np.where(means > 0, means, math.inf)


class _Round:
    """This is a sample under the mixture of some clusters, or under the original law if there are none."""

    def __init__(self, event: RareEvent, clusters: Clusters | None, stream: Stream) -> None:
        self.event, self.clusters, self.mixture = event, clusters, _mixture_of(event, clusters)
        chain, usual = event.chain, event.usual[:, None]
        paths = min(max(_PATHS_PER_DRIFT * len(self.mixture.shares), _FEWEST_PATHS), _MOST_PATHS)
        width, samples, points = min(tile_width(2 * chain.floats_per_path), _FEWEST_PATHS), [], []
        for first in range(0, paths, width):
            increments, *others = chain.draw(stream, first, width)
            picks = stream.child("picks").draw("gaussian", 1, 1, first, width)[0, 0]
            increments = self.mixture.shifted(increments, picks)
            values = require_finite(chain([increments, *others]))
            samples.append(self.mixture.likelihood_ratio(increments) * (values - usual))
            points.append(coefficients(chain.layout, increments[..., samples[-1][event.is_rare].any(axis=0)]))
        self.points, self.samples = np.vstack(points), np.hstack(samples) + usual
        self.weighted = abs(np.hstack(samples)[event.is_rare])
        self.means = self.weighted.mean(axis=1)
        effective = effective_paths(self.weighted)
        self.relative_variance = self.weighted.shape[1] / effective[effective > 0].min(initial=math.inf)

    def refitted(self) -> Clusters:
        weights = _inverse(self.means) @ self.weighted[:, self.weighted.any(axis=0)] / self.weighted.shape[1]
        weights = np.minimum(weights, np.sort(weights)[-min(_ELITE, len(weights))])
        most = _most_drifts(self.event) + 1
        return fit_clusters(self.points, np.maximum(weights, np.finfo(float).tiny), most, self.clusters)


def _last_round(event: RareEvent, clusters: Clusters | None, stream: Stream) -> _Round | None:
    """Returns the last round, or None if it has too many drifts or saw nothing.

    Picking the round of lowest variance would favour one that has missed the tail.
    """
    lowest, latest = math.inf, _Round(event, clusters, stream.child(0))
    for number in range(1, _MOST_ROUNDS):
        if not latest.means.any():
            break
        is_settled = effective_paths(latest.weighted.sum(axis=0)) > 4 * _ELITE
        if is_settled and latest.relative_variance > _PROGRESS * lowest:
            break
        lowest = min(lowest, latest.relative_variance)
        clusters = latest.refitted()
        if len(clusters.masses) > _most_drifts(event):
            return None
        latest = _Round(event, clusters, stream.child(number))
    return latest if latest.means.any() else None


def _checked(fitted: _Round, found: list[Excursions]) -> float:
    """Returns E[ratio·d²]/mean² of the worst rare value d, from the route whose paths give the most."""
    worst = 0.0
    for each in found:
        ratios = fitted.mixture.likelihood_ratio(each.increments)
        for deviations, mean in zip(each.deviations, fitted.means, strict=True):
            if deviations.any():
                squares = np.mean(ratios * (deviations / mean) ** 2) if mean else math.inf
                worst = max(worst, each.probability * float(np.nan_to_num(squares, nan=math.inf)))
    return worst


def _mixture_of(event: RareEvent, clusters: Clusters | None) -> Mixture:
    layout = event.chain.layout
    no_drift = np.zeros((1, len(layout.durations), layout.increments.variables))
    if clusters is None:
        return Mixture(np.ones(1), no_drift, layout.durations)
    masses, shifts = clusters.masses, shifts_of(layout, clusters.centres)
    shares = (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(masses)
    if event.is_ordinary.any():
        shares, shifts = np.append((1 - _DEFENSIVE_SHARE) * shares, _DEFENSIVE_SHARE), np.vstack([shifts, no_drift])
    return Mixture(shares, shifts, layout.durations)
