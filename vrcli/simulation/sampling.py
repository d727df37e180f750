"""A sampling supplies a sampler's noise: independent draws, antithetic pairs or scrambled Sobol points."""

from dataclasses import dataclass
from typing import ClassVar

from vrcli.kernels import Array, empty
from vrcli.kernels.elementwise import elementwise
from vrcli.kernels.sobol import MOST_DIMENSIONS, SCRAMBLINGS, draw_sobol
from vrcli.kernels.streams import Stream
from vrcli.schemes.laws import GAUSSIAN
from vrcli.simulation.construction import leading_coordinates, path_increments
from vrcli.simulation.rotation import Rotation
from vrcli.simulation.sampler import Layout, Sampler
from vrcli.symbolic import functions as fn

# The variables of other groups than the increments get Sobol coordinates only if a path has no more of them
# than this. Coordinates so far down the sequence are hardly better than random ones, and cost more.
_MOST_FURTHER_COORDINATES = 64
# The variables that are drawn once for a path get the first coordinates, up to this many. That leaves the
# increments room in the table of direction numbers.
_MOST_PATH_COORDINATES = 64
# The standard deviation of the first coordinate under variance scaling. Its weight then falls as
# exp(−0.28 y²), which beats the growth of any lognormal payoff, and costs a constant 20% in variance.
_SCALED_DEVIATION = 1.5

_Y = fn.internal("y")
_SCALING_WEIGHT = GAUSSIAN.likelihood_ratio([(_Y, fn.ZERO)], deviation=fn.number(_SCALED_DEVIATION))


@dataclass(frozen=True, eq=False)
class Sampling:
    """Paths are drawn independently. If `antithetic`, a sample is the mean over the paths W and −W."""

    scramblings: ClassVar[int] = 1
    antithetic: bool = False

    @property
    def name(self) -> str:
        return "antithetic" if self.antithetic else "random"

    @property
    def description(self) -> str:
        return "antithetic pairs" if self.antithetic else "random paths"

    @property
    def is_low_discrepancy(self) -> bool:
        return self.scramblings > 1

    @property
    def paths_per_sample(self) -> int:
        return 2 if self.antithetic else 1

    @property
    def independent(self) -> "Sampling":
        """The sampling without Sobol points or antithetic pairs."""
        return Sampling() if self.is_low_discrepancy or self.antithetic else self

    def values(self, sampler: Sampler, stream: Stream, first: int, width: int) -> Array:
        """Returns the sampler's values for `width` samples, from number `first` on."""
        return self._sampled(sampler, sampler.layout.draw(stream, first, width))

    def _sampled(self, sampler: Sampler, noise: list[Array]) -> Array:
        values = sampler(noise)
        if not self.antithetic:
            return values
        groups = zip(sampler.layout.groups, noise, strict=True)
        return 0.5 * (values + sampler([group.law.antithetic(tile) for group, tile in groups]))


@dataclass(frozen=True, eq=False)
class Sobol(Sampling):
    """Sobol coordinates drive W_T and then the principal components of the bridge from 0 to W_T.

    Variables that are drawn once for a path come before them all.

    Errors come from the spread of independent scramblings. `rotation` turns the first coordinates toward the
    directions that matter most.

    Variance scaling is importance sampling that draws the first coordinate from a wider Gaussian law. What
    grew without bound at the ends of the unit interval then vanishes there, so the error of a nearly
    one-dimensional problem falls as points^−3/2 in place of 1/points.
    """

    scramblings: ClassVar[int] = SCRAMBLINGS
    rotation: Rotation | None = None
    variance_scaled: bool = False

    @property
    def name(self) -> str:
        return "antithetic sobol" if self.antithetic else "sobol"

    @property
    def description(self) -> str:
        kinds = {
            "antithetic": self.antithetic,
            "rotated": self.rotation,
            "variance-scaled": self.variance_scaled,
        }
        return " ".join([*(kind for kind, is_used in kinds.items() if is_used), "Sobol points"])

    def values(self, sampler: Sampler, stream: Stream, first: int, width: int) -> Array:
        noise, weight = self.weighted_noise(sampler.layout, stream, first, width)
        values = self._sampled(sampler, noise)
        return values if weight is None else weight * values

    def weighted_noise(
        self, layout: Layout, stream: Stream, first: int, width: int
    ) -> tuple[list[Array], Array | None]:
        """Returns the noise of `width` paths, and under variance scaling a (1, path) tile of weights."""
        taken = _path_coordinates(layout)
        coordinates = range(taken, taken + leading_coordinates(layout))
        leading, weight = draw_sobol("gaussian", stream, coordinates, first, width), None
        if self.variance_scaled and len(leading):
            leading[:1] *= _SCALED_DEVIATION
            weight = elementwise(_SCALING_WEIGHT, {_Y: leading[:1]})
        return self._noise(layout, leading, stream, first), weight

    def _noise(self, layout: Layout, leading: Array, stream: Stream, first: int) -> list[Array]:
        width, reserved = leading.shape[-1], range(_path_coordinates(layout))
        used = len(reserved) + len(leading)
        if self.rotation:
            self.rotation.apply(leading)
        steps, noise = len(layout.durations), [path_increments(layout, leading, stream, first)]
        room = min(used + _MOST_FURTHER_COORDINATES, MOST_DIMENSIONS)
        for k, (law, variables) in enumerate(layout.groups[1:], 1):
            coordinates = range(used, used + steps * variables)
            if law.is_per_path and law.takes_sobol_points:
                own, reserved = reserved[:variables], reserved[variables:]
                tile = empty(1, variables, width)
                tile[0, : len(own)] = draw_sobol(law.distribution, stream, own, first, width)
                tile[:, len(own) :] = law.draw(stream.child(k), 1, variables - len(own), first, width)
                noise.append(tile)
            elif law.takes_sobol_points and coordinates.stop <= room:
                tile = draw_sobol(law.distribution, stream, coordinates, first, width)
                noise.append(tile.reshape(steps, variables, width))
                used = coordinates.stop
            else:
                noise.append(law.draw(stream.child(k), steps, variables, first, width))
        return noise


def _path_coordinates(layout: Layout) -> int:
    once = sum(variables for law, variables in layout.groups if law.is_per_path and law.takes_sobol_points)
    return min(once, _MOST_PATH_COORDINATES)


SAMPLINGS = {sampling.name: sampling for sampling in (Sampling(), Sampling(antithetic=True), Sobol())}
