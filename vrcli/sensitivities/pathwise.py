"""The pathwise derivatives of a chain's values are summed over each tile, by scrambling of its points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

from vrcli.kernels import LANES, Array
from vrcli.meter import charge
from vrcli.problem import Problem
from vrcli.sensitivities.stencils import fitting_stencil, scale_of, shifted_problem
from vrcli.simulation.chain import Chain

SHORT_STEP = 1e-6
"""Over this share of an input, a continuous path is linear to six digits, and rounding leaves ten."""

# NumPy takes as long over one addition as a kernel over this many counted operations.
_SUM_COST = 6


class Pathwise(Protocol):
    """The sums are a (row, scrambling) array with any rows: all that is linear is left to `finished`."""

    @property
    def floats_per_path(self) -> int: ...

    @property
    def rows(self) -> int: ...

    def add_to(self, sums: Array, noise: Sequence[Array], weights: Array) -> None:
        """Adds a tile of paths with these (1, path) weights to the sums."""

    def finished(self, sums: Array) -> Array:
        """Returns the sums of the values and then of each derivative, as (…, expectation, scrambling)."""


class Movable(Protocol):
    """Such a sampler gives a row for each value, and can be moved to other values of the inputs."""

    @property
    def floats_per_path(self) -> int: ...

    def at(self, problem: Problem) -> Self: ...

    def __call__(self, noise: Sequence[Array]) -> Array: ...


def by_scrambling(tile: Array) -> Array:
    """Returns the sums of a (…, path) tile over the paths of each scrambling."""
    charge(_SUM_COST * tile.size)
    sums: Array = tile.reshape(*tile.shape[:-1], tile.shape[-1] // LANES, LANES).sum(axis=-2)
    return sums


@dataclass(frozen=True, eq=False)
class ShortDifferences:
    """Each input costs two more simulations, whatever the number of values.

    The quotients are of second order. At first order, a variance would be off by (mean/deviation)² steps.
    """

    sampler: Movable
    chain: Chain
    """A chain of the sampler, which shows how far an input may move."""
    inputs: tuple[str, ...]

    @property
    def floats_per_path(self) -> int:
        return self.sampler.floats_per_path

    @property
    def rows(self) -> int:
        return (1 + len(self.inputs)) * len(self.chain.dynamics.values)

    @cached_property
    def _moved(self) -> list[tuple[int, float, Movable]]:
        """Each point of each stencil but its centre, as (position of the input, weight, sampler)."""
        problem, moved = self.chain.problem, []
        for k, name in enumerate(self.inputs):
            stencil = fitting_stencil(name, SHORT_STEP * scale_of(name, problem), self.chain)
            for offset, weight in stencil.weights(order=1).items():
                if offset:
                    moved.append((k, weight, self.sampler.at(shifted_problem(problem, ((name, offset),)))))
        return moved

    def add_to(self, sums: Array, noise: Sequence[Array], weights: Array) -> None:
        values, (of_values, *of_slopes) = self.sampler(noise), self.finished(sums)
        of_values += by_scrambling(weights * values)
        for k, weight, sampler in self._moved:
            of_slopes[k] += weight * by_scrambling(weights * (sampler(noise) - values))

    def finished(self, sums: Array) -> Array:
        return sums.reshape(1 + len(self.inputs), -1, LANES)
