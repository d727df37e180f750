"""A rotation turns Sobol points so that their first coordinates run along the value's steepest directions.

The directions are the principal components of the value's gradient in the noise (Xiao and Wang's gradient
PCA), and the gradient is taken by finite differences.
"""

from dataclasses import dataclass

import numpy as np

from vrcli.kernels import LANES, Array
from vrcli.kernels.products import product
from vrcli.kernels.streams import Stream
from vrcli.meter import charge
from vrcli.simulation.construction import leading_components, leading_coordinates, path_increments
from vrcli.simulation.sampler import Layout, Sampler

# Each rotated coordinate costs one more run of the probe paths, so their number is bounded for each motion
# and in all.
_MOST_COMPONENTS = 16
_MOST_COORDINATES = 400
# This many directions are turned to the front. Each costs every path two operations for each coordinate.
_DIRECTIONS = 6
# The gradient is sampled on this many paths, about ten for each direction.
_PROBES = 2 * LANES
# The shifts of a finite difference, in standard deviations. Only a long one crosses a payoff's jump.
_SHORT_SHIFT, _LONG_SHIFT = 1e-4, 0.5


@dataclass(frozen=True, eq=False)
class Rotation:
    """The orthogonal matrix I + left·right is a product of Householder reflections."""

    left: Array
    right: Array

    @classmethod
    def toward(cls, directions: Array) -> "Rotation":
        """Returns the rotation whose first columns are the orthonormal `directions`, up to their signs."""
        size, count = directions.shape
        left, right = np.zeros((size, count)), np.zeros((count, size))
        for k, direction in enumerate(directions.T):
            normal = direction + (direction @ left) @ right
            normal[k] += 1.0 if normal[k] >= 0 else -1.0
            left[:, k] = -2 * (normal + left @ (right @ normal)) / (normal @ normal)
            right[k] = normal
        return cls(left, right)

    def apply(self, coordinates: Array) -> None:
        """Turns the leading rows of a (coordinate, path) tile in place. A coarser grid may have too few."""
        size = len(self.left)
        if size <= len(coordinates):
            coordinates[:size] += product(self.left, product(self.right, coordinates[:size]))


def rotated_coordinates(layout: Layout) -> int:
    motions = layout.increments.variables
    fitting = max(_MOST_COORDINATES // max(motions, 1), 1)
    return motions * min(leading_components(layout), _MOST_COMPONENTS, fitting)


def probing_paths(layout: Layout) -> int:
    """Returns the number of paths that `gradient_rotation` simulates."""
    return _PROBES * (rotated_coordinates(layout) + 1)


def gradient_rotation(
    sampler: Sampler, stream: Stream, is_discontinuous: bool, weights: Array | None = None
) -> Rotation | None:
    """Returns the rotation for weights·(the sampler's rows), or None if that showed no slope."""
    layout, size = sampler.layout, rotated_coordinates(sampler.layout)
    used, shift = leading_coordinates(layout), _LONG_SHIFT if is_discontinuous else _SHORT_SHIFT
    increments, *rest = layout.draw(stream, 0, _PROBES)
    still = path_increments(layout, np.zeros((used, _PROBES)), stream, 0)
    base, differences = sampler([increments, *rest]), np.empty((size, _PROBES))
    weights = np.ones(len(base)) if weights is None else weights
    # The construction is affine in the leading coordinates, so each one shifts all paths alike.
    for first in range(0, size, _PROBES):
        directions = path_increments(layout, np.eye(used, _PROBES, -first), stream, 0) - still
        for k in range(first, min(first + _PROBES, size)):
            moved = increments + shift * directions[..., k - first, None]
            differences[k] = weights @ (sampler([moved, *rest]) - base)
    if not np.isfinite(differences).all() or not differences.any():
        return None
    charge(20 * size * _PROBES**2)  # the singular value decomposition
    return Rotation.toward(np.linalg.svd(differences, full_matrices=False).U[:, :_DIRECTIONS])
