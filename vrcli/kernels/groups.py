"""Loops in which each path works on its own group's numbers. Tile kernels cannot index, so Numba does.

Every array has a leading axis of separate fits. `groups` holds each path's group, negative or NaN for none.
"""

from collections.abc import Callable

import numpy as np

from vrcli.kernels.cache import cache_folder
from vrcli.kernels.tiles import Array
from vrcli.meter import charge, derived

# A multiply-add outside a vector of paths takes about as long as this many counted kernel operations.
_SCALAR_COST = 8


def add_by_group(groups: Array, features: Array, targets: Array, sums: Array, counts: Array) -> None:
    """sums[fit, group] += [features; targets]·featuresᵀ and counts[fit, group] += 1, for each path."""
    signature = "void(f8[:, :], f8[:, :, :], f8[:, :, :], f8[:, :, :, ::1], f8[:, ::1])"
    _compiled(_add, signature)(groups, features, targets, sums, counts)
    charge(_SCALAR_COST * features.size * sums.shape[-2])


def combine_by_group(groups: Array, features: Array, weights: Array, out: Array) -> None:
    """out[fit, target] = weights[fit, target, group]·features, or 0. One fit's weights may serve them all."""
    signature = "void(f8[:, :], f8[:, :, :], f8[:, :, :, ::1], f8[:, :, :])"
    _compiled(_combine, signature)(groups, features, np.ascontiguousarray(weights), out)
    charge(_SCALAR_COST * features.size * out.shape[-2])


@derived
def _compiled(loop: Callable[..., None], signature: str) -> Callable[..., None]:
    import numba

    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        compiled: Callable[..., None] = numba.njit(signature, cache=True)(loop)
    except Exception:  # a cache that is unwritable or damaged only costs time
        compiled = numba.njit(signature)(loop)
    finally:
        numba.config.CACHE_DIR = usual
    return compiled


def _add(groups: Array, features: Array, targets: Array, sums: Array, counts: Array) -> None:
    fits, size, width = features.shape
    row = np.empty(size)
    for fit in range(fits):
        for path in range(width):
            if not groups[fit, path] >= 0:
                continue
            group = int(groups[fit, path])
            counts[fit, group] += 1
            for j in range(size):
                row[j] = features[fit, j, path]
            for i in range(sums.shape[2]):
                factor = row[i] if i < size else targets[fit, i - size, path]
                for j in range(size):
                    sums[fit, group, i, j] += factor * row[j]


def _combine(groups: Array, features: Array, weights: Array, out: Array) -> None:
    fits, size, width = features.shape
    for fit in range(fits):
        own = fit if len(weights) > 1 else 0
        for target in range(out.shape[1]):
            for path in range(width):
                total = 0.0
                if groups[fit, path] >= 0:
                    group = int(groups[fit, path])
                    for j in range(size):
                        total += weights[own, target, group, j] * features[fit, j, path]
                out[fit, target, path] = total
