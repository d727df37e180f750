"""The sampler: a chain's value, with its variance reduced by a fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.estimators.gradient.expansion import expand
from vrcli.estimators.gradient.schedule import ScheduledDesign
from vrcli.estimators.gradient.stretches import LazyLayout, stretch, stretches
from vrcli.estimators.gradient.targets import Targets
from vrcli.estimators.gradient.training import Fit
from vrcli.estimators.gradient.variate import Stride, stride_kernel
from vrcli.kernels import Array, Kernel, filled
from vrcli.simulation.chain import Chain
from vrcli.simulation.sampler import Layout

_NOISE_ROWS = 256


@dataclass(frozen=True, eq=False)
class Reduced:
    """If `lazy`, its noise is drawn in stretches, which only independent paths allow."""

    design: ScheduledDesign
    targets: Targets
    fit: Fit
    variate: str
    lazy: bool

    @property
    def chain(self) -> Chain:
        return self.design.schedule.chain

    @property
    def _is_tilted(self) -> bool:
        return self.variate != "control"

    @cached_property
    def layout(self) -> Layout:
        (law, count), *rest = self.chain.layout.groups
        groups = (("gaussian" if self._is_tilted else law, count), *rest)
        return (LazyLayout if self.lazy else Layout)(groups, self.chain.layout.durations)

    @property
    def floats_per_path(self) -> int:
        """Stretches are understated: a tile beyond the cache costs less than twice as many kernel calls."""
        state = len(self.chain.origin) + 2
        return max(_NOISE_ROWS // 2, 2 * state) if self.lazy else self.layout.size + state

    @cached_property
    def _kernel(self) -> Kernel:
        schedule, dynamics = self.design.schedule, self.chain.dynamics
        quadratic, summed = self.variate != "importance", schedule.stride > 1
        expansion = expand(dynamics, self.design.functions, self.targets, self._is_tilted, quadratic, summed)
        blended = bool(schedule.interpolation[1][schedule.first_stride :].any())
        return stride_kernel(Stride(dynamics, expansion, self.variate, schedule.stride, blended))

    @cached_property
    def _fits(self) -> Array:
        """A row of `Stride.fit_symbols` for each fit."""
        design, coefficients = self.design, self.fit.coefficients
        fitted = slice(design.schedule.first_fit, None)
        columns = (
            design.chain.table[fitted],
            design.standardisation[fitted],
            coefficients.reshape(len(coefficients), -1),
        )
        return np.hstack(columns)

    @cached_property
    def _shift_and_floor(self) -> Array:
        """A lifts what is still to come at least one standard deviation of the value above zero."""
        spread = self.fit.spread or 1.0
        lowest = self.fit.lowest if self.chain.dynamics.accrued == 0 else min(self.fit.lowest, 0)
        return np.array([max(spread - lowest, 0), spread / 2])

    def __call__(self, noise: Sequence[Array]) -> Array:
        chain, schedule, width = self.chain, self.design.schedule, noise[0].shape[-1]
        carried = filled([*chain.origin, 0, 1], width)
        state, stride = carried[:-2], schedule.stride
        first = schedule.first_stride * stride
        length = stride * max(_NOISE_ROWS * chain.steps // max(stride * self.layout.size, 1), 1)
        for steps in stretches(0, first, length):
            increments, *rest = stretch(noise, steps)
            if self._is_tilted:
                increments = chain.dynamics.scheme.law.from_gaussian(increments)
            chain.advance(state, [increments, *rest], steps.start)
        for steps in stretches(first, chain.steps, length):
            self._advance(carried, stretch(noise, steps), steps)
        value, (offset, weight) = chain.value(state), carried[-2:]
        if self._is_tilted:
            value = value * weight + self._shift_and_floor[0] * (weight - 1)
        result: Array = value - offset
        return result

    def _advance(self, carried: Array, noise: Sequence[Array], steps: slice) -> None:
        schedule, fits = self.design.schedule, self._fits
        strides = slice(steps.start // schedule.stride, steps.stop // schedule.stride)
        count, (before, blend) = strides.stop - strides.start, schedule.interpolation
        self._kernel(
            carried,
            *(tile.reshape(count, -1, carried.shape[-1]) for tile in noise),
            self.chain.parameters,
            self.chain.table[steps].reshape(count, -1),
            schedule.strides.table[strides],
            fits.take(before[strides], axis=0),
            fits.take(before[strides] + 1, axis=0, mode="clip"),
            blend[strides, None],
            self._shift_and_floor,
            out=carried,
        )
