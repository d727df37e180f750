"""These are the laws of the noise behind random draws and jumps."""

import numpy as np

from vrcli.kernels import Array, empty
from vrcli.kernels.streams import Stream
from vrcli.meter import charge
from vrcli.schemes import coarsening
from vrcli.schemes.coarsening import Coarsening
from vrcli.schemes.laws import GAUSSIAN, Law


class PathDraw(Law):
    """A Gaussian variable that is drawn once for a path, and is the same on every grid."""

    distribution = "gaussian"
    is_gaussian = True
    is_per_path = True
    takes_sobol_points = True

    def draw(self, stream: Stream, steps: int, count: int, first_path: int, width: int) -> Array:
        return super().draw(stream, 1, count, first_path, width)

    def antithetic(self, tile: Array) -> Array:
        return GAUSSIAN.antithetic(tile)

    def reversed_in_pairs(self, tile: Array) -> Array:
        return tile


class PathSeed(Law):
    """The bits of this variable seed a path's noise beyond the steps whose noise is drawn in advance."""

    distribution = "exponential"
    is_per_path = True

    def draw(self, stream: Stream, steps: int, count: int, first_path: int, width: int) -> Array:
        return super().draw(stream, 1, count, first_path, width)

    def reversed_in_pairs(self, tile: Array) -> Array:
        return tile


class FiringDraw(Law):
    """A Gaussian variable for an event that fires at the end of a step. A coarse step takes its last."""

    distribution = "gaussian"
    is_gaussian = True
    takes_sobol_points = True

    def antithetic(self, tile: Array) -> Array:
        return GAUSSIAN.antithetic(tile)

    def reversed_in_pairs(self, tile: Array) -> Array:
        return tile

    def coarsened(self, tile: Array, how: Coarsening) -> Array:
        return coarsening.last_of_each(tile, how)


class JumpSeed(Law):
    """The bits of this variable seed the noise of all the jumps from its step on.

    A run of steps uses only its first step's seed. A coarse step takes its first, so that grids share their
    jumps, and a run that starts in the middle of a path is independent of the past.
    """

    distribution = "exponential"

    @property
    def cost(self) -> float:
        return 1.0

    def draw(self, stream: Stream, steps: int, count: int, first_path: int, width: int) -> Array:
        """Later steps take the following integers, which serve as well because a seed is hashed."""
        first, tile = super().draw(stream, 1, count, first_path, width), empty(steps, count, width)
        np.add(first.view(np.int64), np.arange(steps)[:, None, None], out=tile.view(np.int64))
        charge(tile.size)
        return tile

    def reversed_in_pairs(self, tile: Array) -> Array:
        return tile

    def coarsened(self, tile: Array, how: Coarsening) -> Array:
        return coarsening.first_of_each(tile, how)


PATH_DRAW, PATH_SEED, FIRING_DRAW, JUMP_SEED = PathDraw(), PathSeed(), FiringDraw(), JumpSeed()
