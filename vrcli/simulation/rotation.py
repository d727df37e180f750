"""Turning Sobol points so that their first coordinates run along the value's steepest directions.

The directions are the principal components of the value's gradient in the noise (Xiao and Wang's gradient
PCA), taken by finite differences.
"""

import numpy as np

from vrcli.kernels import LANES, Array
from vrcli.kernels.streams import Stream
from vrcli.meter import charge
from vrcli.simulation.sampler import Layout, Sampler
from vrcli.simulation.sampling import leading_components, path_increments

_MOST_COMPONENTS = 16
_MOST_COORDINATES = 400
_DIRECTIONS = 6
_PROBES = 2 * LANES
_NUDGE, _LEAP = 1e-4, 0.5


def rotated_coordinates(layout: Layout) -> int:
    motions = layout.groups[0][1]
    fitting = max(_MOST_COORDINATES // max(motions, 1), 1)
    return motions * min(leading_components(layout), _MOST_COMPONENTS, fitting)


def probing_paths(layout: Layout) -> int:
    return _PROBES * (rotated_coordinates(layout) + 1)


def gradient_rotation(sampler: Sampler, stream: Stream, jumps: bool) -> tuple[Array, Array] | None:
    """A rotation for `Sobol`, or None if the value showed no slope. Only long differences can see `jumps`."""
    layout, size = sampler.layout, rotated_coordinates(sampler.layout)
    used = leading_components(layout) * layout.groups[0][1]
    increments, *rest = layout.draw(stream, 0, _PROBES)
    still = path_increments(layout, np.zeros((used, _PROBES)), stream, 0)
    base, differences = sampler([increments, *rest])[0], np.empty((size, _PROBES))
    # The construction is affine in the leading coordinates, so each one shifts all paths alike.
    for first in range(0, size, _PROBES):
        shifts = path_increments(layout, np.eye(used, _PROBES, -first), stream, 0) - still
        for k in range(first, min(first + _PROBES, size)):
            moved = increments + (_LEAP if jumps else _NUDGE) * shifts[..., k - first, None]
            differences[k] = sampler([moved, *rest])[0] - base
    if not np.isfinite(differences).all() or not differences.any():
        return None
    charge(20 * size * _PROBES**2)
    return _reflections(np.linalg.svd(differences, full_matrices=False).U[:, :_DIRECTIONS])


def _reflections(directions: Array) -> tuple[Array, Array]:
    """U, V with I + UV a product of Householder reflections whose first columns are ±`directions`."""
    size, count = directions.shape
    u, v = np.zeros((size, count)), np.zeros((count, size))
    for k, direction in enumerate(directions.T):
        normal = direction + (direction @ u) @ v
        normal[k] += 1.0 if normal[k] >= 0 else -1.0
        u[:, k], v[k] = -2 * (normal + u @ (v @ normal)) / (normal @ normal), normal
    return u, v
