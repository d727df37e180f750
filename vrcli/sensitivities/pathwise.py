"""The pathwise derivatives of a chain's values are summed over each tile, by scrambling of its points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from vrcli.kernels import LANES, Array
from vrcli.meter import charge
from vrcli.sensitivities.stencils import fitting_stencil, scale_of, shifted
from vrcli.simulation.chain import Chain

SHORT_STEP = 1e-6
"""Over this share of an input, a continuous path is linear to six digits, and rounding leaves ten."""

# NumPy takes as long over one addition as a kernel over this many counted operations.
_SUM_COST = 6


class Pathwise(Protocol):
    """`sums` may have any number of rows, since all that is linear is left to `finished`."""

    @property
    def floats_per_path(self) -> int: ...

    def sums(self, noise: Sequence[Array], weights: Array) -> Array:
        """Returns a (row, scrambling) array of sums over a tile of paths with these (1, path) weights."""

    def finished(self, sums: Array) -> Array:
        """Returns the sums of the values and then of each derivative, as (…, expectation, scrambling)."""


def by_scrambling(tile: Array) -> Array:
    """Returns the sums of a (…, path) tile over the paths of each scrambling."""
    charge(_SUM_COST * tile.size)
    sums: Array = tile.reshape(*tile.shape[:-1], tile.shape[-1] // LANES, LANES).sum(axis=-2)
    return sums


@dataclass(frozen=True, eq=False)
class ShortDifferences:
    """Each input costs one more simulation, as in forward mode, whatever the number of values."""

    chain: Chain
    inputs: tuple[str, ...]

    @property
    def floats_per_path(self) -> int:
        return self.chain.floats_per_path

    @cached_property
    def _moved(self) -> list[tuple[float, Chain]]:
        chain, moved = self.chain, []
        for name in self.inputs:
            step = fitting_stencil(name, SHORT_STEP * scale_of(name, chain.problem), chain).step
            moved.append((step, shifted(chain, ((name, step),))))
        return moved

    def sums(self, noise: Sequence[Array], weights: Array) -> Array:
        values = self.chain(noise)
        slopes = (by_scrambling(weights * (chain(noise) - values)) / step for step, chain in self._moved)
        return np.concatenate([by_scrambling(weights * values), *slopes])

    def finished(self, sums: Array) -> Array:
        return sums.reshape(1 + len(self.inputs), -1, LANES)
