"""Weighted paths are fitted by a mixture of Gaussian laws of unit covariance, whose means are the drifts.

A cluster is cut in two while it is much wider than 1 in some direction, since one drift cannot cover it then.
The paths are held as Haar coefficients, in which a drift is sparse and the noise of its fit can be removed.
The Gaussian variables of random draws and jumps follow them as they are.
"""

import functools
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vrcli.kernels import Array
from vrcli.kernels.products import product
from vrcli.rare.detection import effective_paths
from vrcli.rare.mixture import Mixture
from vrcli.schemes.draw_laws import FIRING_DRAW, PATH_DRAW
from vrcli.schemes.laws import GAUSSIAN
from vrcli.simulation.sampler import Layout

# A drift is fitted in at most this many coefficients, and at least the second number for each motion.
_MOST_COEFFICIENTS, _FEWEST_PER_MOTION = 512, 8
# A cluster is cut if its variance in some direction is this many times what noise alone would show. From a
# variance of 2 on, the likelihood ratio of a single drift has no finite variance.
_TOO_WIDE = 1.35
# A cluster of fewer effective paths than this is not cut.
_FEWEST_TO_CUT = 24
# A coefficient within this many standard errors of 0 is taken to be 0, and a larger one is shrunk (Breiman's
# garrote). Each coefficient of pure noise that stays multiplies the variance by exp(its square).
_GARROTE_THRESHOLD = 2.0
_POWER_ITERATIONS, _EM_ITERATIONS = 6, 2
# A cluster with less than this share of the weight is dropped.
_NEGLIGIBLE = 1e-7


class Clusters(NamedTuple):
    """`centres` is by (cluster, coefficient), and `masses` is the weight of each cluster."""

    masses: Array
    centres: Array

    @classmethod
    def joined(cls, parts: "list[Clusters]") -> "Clusters":
        return cls(
            np.concatenate([part.masses for part in parts]), np.vstack([part.centres for part in parts])
        )


@functools.lru_cache(maxsize=8)
def haar_basis(layout: Layout) -> Array:
    """Returns the Haar basis of the increments as orthonormal rows, from the constant to the finest."""
    durations = layout.durations
    roots = np.sqrt(durations)
    wanted = max(_MOST_COEFFICIENTS // max(layout.increments.variables, 1), _FEWEST_PER_MOTION)
    rows, spans = [roots], deque([(0, len(roots))])
    while spans and len(rows) < wanted:
        start, stop = spans.popleft()
        if stop - start > 1:
            middle, row = (start + stop) // 2, np.zeros(len(roots))
            row[start:middle] = roots[start:middle] / durations[start:middle].sum()
            row[middle:stop] = -roots[middle:stop] / durations[middle:stop].sum()
            rows.append(row)
            spans += [(start, middle), (middle, stop)]
    basis: Array = np.array(rows) / np.linalg.norm(rows, axis=1, keepdims=True)
    return basis


def _shapes(layout: Layout) -> dict[int, tuple[int, int]]:
    """Returns the (rows, variables) of the coefficients of each group of the noise that can be shifted."""
    rows = {GAUSSIAN: len(haar_basis(layout)), FIRING_DRAW: len(layout.durations), PATH_DRAW: 1}
    groups = enumerate(layout.groups)
    return {
        number: (rows[law], variables) for number, (law, variables) in groups if variables and law in rows
    }


def _size(layout: Layout) -> int:
    return sum(map(math.prod, _shapes(layout).values()))


def coefficients(layout: Layout, noise: Sequence[Array]) -> Array:
    """Returns the coefficients of the paths that have this noise, by (path, coefficient)."""
    paths = noise[0].shape[-1]
    parts = [np.empty((0, paths))]
    for group in _shapes(layout):
        by_step = noise[group].reshape(len(noise[group]), -1)
        rows = product(haar_basis(layout), by_step) if layout.groups[group].law.is_increment else by_step
        parts.append(rows.reshape(-1, paths))
    return np.ascontiguousarray(np.vstack(parts).T)


def axes(layout: Layout, most: int) -> Array:
    """Returns at most that many unit vectors: of a constant drift in each motion, and then of each draw."""
    size, motions = _size(layout), layout.increments.variables
    places = [*range(motions), *range(len(haar_basis(layout)) * motions, size)][:most]
    vectors = np.zeros((len(places), size))
    vectors[range(len(places)), places] = 1
    return vectors


def mixture_of(layout: Layout, shares: Array, centres: Array | None = None) -> Mixture:
    """Returns the mixture of the drifts that have these coefficients, or of no drift."""
    rest, shifts = np.zeros((len(shares), _size(layout))) if centres is None else centres, {}
    for group, shape in _shapes(layout).items():
        own, rest = np.hsplit(rest, [math.prod(shape)])
        own = own.reshape(len(shares), *shape)
        shifts[group] = haar_basis(layout).T @ own if layout.groups[group].law.is_increment else own
    return Mixture(shares, shifts, layout)


def fit_clusters(
    points: Array, weights: Array, most: int, start: Clusters | None = None, independence: float = 1.0
) -> Clusters:
    """Returns at most `most` clusters of the (path, coefficient) points, by cutting those of `start`.

    Each point counts as `independence` of an independent one.
    """
    labels = np.zeros(len(points), int) if start is None else _log_densities(points, start).argmax(axis=0)
    pending = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    groups: list[Array] = []
    while pending:
        pending.sort(key=lambda members: weights[members].sum())
        members = pending.pop()
        has_room = len(groups) + len(pending) + 1 < most
        side = _cut(points[members], weights[members], independence) if has_room else None
        if side is None:
            groups.append(np.isin(np.arange(len(points)), members) * weights)
        else:
            pending += [members[side], members[~side]]
    clusters = _means(points, np.array(groups), independence)
    for _ in range(_EM_ITERATIONS if len(groups) > 1 else 0):
        logs = _log_densities(points, clusters)
        densities = np.exp(logs - logs.max(axis=0))
        clusters = _means(points, densities * (weights / densities.sum(axis=0)), independence)
    return clusters


def _log_densities(points: Array, clusters: Clusters) -> Array:
    offsets = np.log(clusters.masses) - np.vecdot(clusters.centres, clusters.centres) / 2
    logs: Array = product(clusters.centres, points.T) + offsets[:, None]
    return logs


def _means(points: Array, weights: Array, independence: float) -> Clusters:
    """Returns the clusters in which the points have these (cluster, path) weights."""
    weights = weights[weights.sum(axis=1) > _NEGLIGIBLE * weights.sum()]
    masses = weights.sum(axis=1)
    means = product(weights / masses[:, None], points)
    noise = _GARROTE_THRESHOLD**2 / np.maximum(independence * effective_paths(weights), 1)[:, None]
    return Clusters(masses, means * (1 - noise / np.maximum(means**2, noise)))


def _cut(points: Array, weights: Array, independence: float) -> np.ndarray | None:
    """Returns the side of each point along the cluster's widest direction, or None if it is narrow enough."""
    size = independence * float(effective_paths(weights))
    if size < _FEWEST_TO_CUT:
        return None
    shares = weights / weights.sum()
    centred = points - shares @ points
    direction = centred[np.argmax(shares * np.vecdot(centred, centred))]
    for _ in range(_POWER_ITERATIONS):
        if not direction.any():
            return None
        along = product(centred, direction / np.linalg.norm(direction))
        direction = product(centred.T, shares * along)
    # Pure noise has a largest variance of (1 + √(dimension/size))² (Marchenko and Pastur).
    if shares @ along**2 < _TOO_WIDE * (1 + math.sqrt(points.shape[1] / size)) ** 2:
        return None
    return along > 0
