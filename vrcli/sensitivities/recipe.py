"""A recipe writes each derivative as a weighted sum of values and pathwise derivatives at shifted inputs."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vrcli.kernels import Array
from vrcli.problem.inputs import Derivative
from vrcli.sensitivities.stencils import Shift, Stencil, fitting_stencil
from vrcli.simulation.chain import Chain

WIDENINGS = (1, 2)
"""Every difference is also taken at twice its step, which shows its bias."""


class Slot(NamedTuple):
    """This is the value at a shift, or with an `input` its pathwise derivative there."""

    shift: Shift
    input: str | None = None


@dataclass(frozen=True, eq=False)
class Recipe:
    """The first of `derivatives` is (), the value itself.

    An input in `pathwise` is differentiated along each path. Any other, and the second input of a pair, is
    differenced with its entry of `stencils`.
    """

    derivatives: tuple[Derivative, ...]
    pathwise: frozenset[str]
    stencils: Mapping[str, Stencil]

    def differenced(self, derivative: Derivative) -> tuple[str, ...]:
        """Returns the inputs in which a derivative is a difference."""
        return self._split(derivative)[1]

    def _split(self, derivative: Derivative) -> tuple[str | None, tuple[str, ...]]:
        for k, name in enumerate(derivative):
            if name in self.pathwise:
                return name, derivative[:k] + derivative[k + 1 :]
        return None, derivative

    @cached_property
    def steps(self) -> Array:
        """The product of the steps of each derivative, or 0 if it is no difference."""
        steps = (
            [abs(self.stencils[name].step) for name in self.differenced(each)] for each in self.derivatives
        )
        return np.array([math.prod(own) if own else 0.0 for own in steps])

    def with_steps(self, steps: Mapping[str, float], chain: Chain) -> "Recipe":
        """Returns the recipe with at most these steps in some inputs."""
        stencils = {name: fitting_stencil(name, step, chain) for name, step in steps.items()}
        return replace(self, stencils={**self.stencils, **stencils})

    def _weights(self, derivative: Derivative, widening: int) -> dict[Slot, float]:
        pathwise, differenced = self._split(derivative)
        names = sorted(set(differenced))
        factors = [self.stencils[name].weights(differenced.count(name), widening).items() for name in names]
        weights = {}
        for point in itertools.product(*factors):
            shift = tuple((name, offset) for name, (offset, _) in zip(names, point, strict=True) if offset)
            weights[Slot(shift, pathwise)] = math.prod(weight for _, weight in point)
        return weights

    @cached_property
    def families(self) -> dict[Derivative, list[int]]:
        """The positions of the derivatives whose names differ only in their indices."""
        found: dict[Derivative, list[int]] = {}
        for row, each in enumerate(self.derivatives):
            found.setdefault(tuple(name.partition("[")[0] for name in each), []).append(row)
        return {names: rows for names, rows in found.items() if len(rows) > 1}

    @property
    def _widenings(self) -> tuple[int, ...]:
        return WIDENINGS if self.stencils else WIDENINGS[:1]

    @cached_property
    def _rows(self) -> list[dict[Slot, float]]:
        return [self._weights(each, widening) for widening in self._widenings for each in self.derivatives]

    @cached_property
    def points(self) -> dict[Shift, tuple[str, ...]]:
        """Each shift that must be simulated, with the inputs whose pathwise derivatives are needed there."""
        found: dict[Shift, dict[str, None]] = {}
        for slot in itertools.chain.from_iterable(self._rows):
            inputs = found.setdefault(slot.shift, {})
            if slot.input:
                inputs[slot.input] = None
        return {shift: tuple(inputs) for shift, inputs in found.items()}

    @cached_property
    def _sparse(self) -> tuple[NDArray[np.intp], Array, NDArray[np.intp]]:
        """The rows' slots and weights end to end, and where each row starts."""
        slots = (Slot(shift, name) for shift, inputs in self.points.items() for name in (None, *inputs))
        position = {slot: k for k, slot in enumerate(slots)}
        columns = [position[slot] for row in self._rows for slot in row]
        weights = [weight for row in self._rows for weight in row.values()]
        return np.array(columns), np.array(weights), np.cumsum([0, *map(len, self._rows[:-1])])

    def combined(self, by_slot: Array) -> Array:
        """Turns an array by (slot, …), in the order of `points`, into one by (widening, derivative, …)."""
        columns, weights, starts = self._sparse
        rows = np.add.reduceat(weights[:, None, None] * by_slot[columns], starts)
        return rows.reshape(len(self._widenings), len(self.derivatives), *by_slot.shape[1:])
