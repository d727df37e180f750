"""A path construction decides which coordinates drive which features of the Brownian path.

Here the first coordinate gives W_T, and the next ones the principal components of the Brownian bridge, which
in the increments are cosines of rising frequency. On a long grid, what they leave out is pseudo-random.
"""

import functools

import numpy as np

from vrcli.kernels import Array, empty
from vrcli.kernels.elementwise import elementwise
from vrcli.kernels.products import product
from vrcli.kernels.streams import Stream
from vrcli.simulation.sampler import Layout
from vrcli.symbolic.functions import internals

# A grid of up to this many steps is built from components alone, at steps² operations for each motion.
_WHOLE_PATH_STEPS = 32
# A longer grid gets this many components, which hold 99% of the variance of a Brownian path.
_LEADING_COMPONENTS = 16
# This bounds the coordinates of all the motions together, within the table of Sobol direction numbers.
_MOST_COORDINATES = 1024

_FIRST, _SECOND = internals("y", 2)


def leading_components(layout: Layout) -> int:
    """Returns the number of components of each Brownian motion that have a coordinate of their own."""
    steps = len(layout.durations)
    wanted = steps if steps <= _WHOLE_PATH_STEPS else _LEADING_COMPONENTS
    return min(wanted, _MOST_COORDINATES // max(layout.increments.variables, 1))


def leading_coordinates(layout: Layout) -> int:
    return leading_components(layout) * layout.increments.variables


@functools.lru_cache(maxsize=64)
def _components(layout: Layout) -> Array:
    """Returns orthonormal columns of increments: a constant, then cosines of rising frequency."""
    durations = layout.durations / layout.durations.sum()
    midpoints = np.cumsum(durations) - durations / 2
    waves = np.cos(np.pi * np.outer(midpoints, range(leading_components(layout))))
    columns, triangle = np.linalg.qr(np.sqrt(durations)[:, None] * waves)
    return np.ascontiguousarray(columns * np.where(triangle.diagonal() < 0, -1.0, 1.0))


def path_increments(layout: Layout, leading: Array, stream: Stream, first: int) -> Array:
    """Returns the increments with these leading coordinates, ordered by component and then by motion."""
    (law, motions), components, width = layout.increments, _components(layout), leading.shape[-1]
    steps, driven = components.shape
    if steps == 1:
        return law.from_gaussian(leading[None])
    by_motion = leading.reshape(driven, motions, width).swapaxes(0, 1)
    increments = empty(steps, motions, width)
    if driven == steps:
        product(components, by_motion, out=increments.swapaxes(0, 1))
        return law.from_gaussian(increments)
    rest = stream.draw("gaussian", steps, motions, first, width)
    missing = by_motion - product(components.T, rest.swapaxes(0, 1))
    product(components, missing, out=increments.swapaxes(0, 1))
    return law.from_gaussian(elementwise(_FIRST + _SECOND, {_FIRST: increments, _SECOND: rest}))
