"""Resampling deals an ensemble's paths out to its bins, and leaves each bin its weight."""

import numpy as np
from numpy.typing import NDArray

from vrcli.kernels import Array
from vrcli.meter import charge

Labels = NDArray[np.int16]

# This share of the paths is dealt evenly, since a pilot's importances are noisy and know only the bins.
_EVEN_SHARE = 0.25
# Resampling one path takes about as long as this many kernel operations.
_COST = 300


def sums_by_bin(labels: NDArray[np.integer], values: Array, bins: int) -> Array:
    return np.asarray(np.bincount(labels, values, bins), float)


def resampled(
    labels: Labels, weights: Array, importance: Array, offsets: Array
) -> tuple[NDArray[np.intp], Array]:
    """Returns the parent and the weight of each new path, for bin `labels` by (ensemble, path).

    Within a bin, parents are picked in proportion to their weights by systematic resampling, with one uniform
    offset for each ensemble.
    """
    (ensembles, size), bins = labels.shape, len(importance)
    numbers = np.arange(ensembles)[:, None]
    keys = (labels + bins * numbers).ravel()
    masses = sums_by_bin(keys, weights, ensembles * bins)
    places = _places(masses.reshape(ensembles, bins), importance, size).ravel()
    new_weights = masses / np.maximum(places, 1)

    order = np.argsort(labels, axis=1, kind="stable")
    order += size * numbers
    expected = (weights / new_weights.take(keys)).take(order)
    expected[:, 0] += offsets + size * numbers[:, 0]
    reached = np.cumsum(expected, axis=1, out=expected).astype(np.intp)
    # New path j descends from the first old one whose copies reach beyond j.
    passed = np.cumsum(np.bincount(reached.ravel(), minlength=order.size + 1)[:-1])
    charge(_COST * order.size)
    return order.take(passed), np.repeat(new_weights, places)


def _places(masses: Array, importance: Array, size: int) -> NDArray[np.intp]:
    """Returns the number of paths by (ensemble, bin), which is at least 1 in every bin that is occupied."""
    is_occupied, wanted = masses > 0, masses * importance
    occupied, total = is_occupied.sum(axis=1, keepdims=True), wanted.sum(axis=1, keepdims=True)
    shares = _EVEN_SHARE * is_occupied / occupied + (1 - _EVEN_SHARE) * wanted / np.where(total > 0, total, 1)
    running = np.cumsum(shares, axis=1)
    dealt = np.rint(running / running[:, -1:] * (size - occupied)).astype(np.intp)
    places: NDArray[np.intp] = is_occupied + np.diff(dealt, axis=1, prepend=0)
    return places
