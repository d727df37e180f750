"""This sampler gives a chain's value with its variance reduced by a fit."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vrcli.adjoint.segments import LazyLayout, noise_of, segments
from vrcli.estimators.gradient.expansion import expand
from vrcli.estimators.gradient.schedule import ScheduledDesign
from vrcli.estimators.gradient.targets import Targets
from vrcli.estimators.gradient.training import Fit
from vrcli.estimators.gradient.variate import MacroStep, macro_step_kernel, noise_name
from vrcli.kernels import Array, filled
from vrcli.kernels.keywords import KeywordKernel
from vrcli.schemes.laws import GAUSSIAN
from vrcli.simulation.chain import Chain
from vrcli.simulation.sampler import Group, Layout

# A segment has about this many random variables for each path, which bounds the memory of a tile.
_SEGMENT_VARIABLES = 256


class _Segment(NamedTuple):
    """These consecutive `macro_steps` have `length` steps each, and together cover the chain's `steps`."""

    macro_steps: slice
    steps: slice
    length: int


@dataclass(frozen=True, eq=False)
class Reduced:
    """A path's estimate is L·(value + A) − A − M, as `variate.py` explains.

    With `lazy` the noise is drawn a segment at a time, which only independent paths allow.
    """

    design: ScheduledDesign
    targets: Targets
    fit: Fit
    variate: str
    lazy: bool

    @property
    def chain(self) -> Chain:
        return self.design.schedule.chain

    def _is_tilted(self, group: Group) -> bool:
        return self.variate != "control" and group.law.is_increment

    @cached_property
    def layout(self) -> Layout:
        """A tilted variable is made from a Gaussian one, whatever its own law."""
        own = self.chain.layout
        groups = tuple(Group(GAUSSIAN, g.variables) if self._is_tilted(g) else g for g in own.groups)
        return LazyLayout(groups, own.durations) if self.lazy else Layout(groups, own.durations)

    @property
    def floats_per_path(self) -> int:
        """Half a segment is declared: a tile beyond the cache costs less than twice as many kernel calls."""
        carried = len(self.chain.origin) + 2
        return max(_SEGMENT_VARIABLES // 2, 2 * carried) if self.lazy else self.layout.size + carried

    @cached_property
    def _segment_steps(self) -> int:
        return max(_SEGMENT_VARIABLES * self.chain.steps // max(self.layout.size, 1), 1)

    @cached_property
    def _segments(self) -> list[_Segment]:
        schedule, found = self.design.schedule, []
        edges, first = schedule.edges.tolist(), schedule.first_macro_step
        for length, alike in itertools.groupby(np.diff(edges[first:]).tolist()):
            last = first + len(list(alike))
            for part in segments(first, last, max(self._segment_steps // length, 1)):
                found.append(_Segment(part, steps=slice(edges[part.start], edges[part.stop]), length=length))
            first = last
        return found

    @cached_property
    def _kernels(self) -> dict[int, KeywordKernel]:
        """There is a kernel for each length of macro step."""
        schedule, dynamics, kernels = self.design.schedule, self.chain.dynamics, {}
        interpolates = bool(schedule.interpolation.weight[schedule.first_macro_step :].any())
        for steps in {segment.length for segment in self._segments}:
            expansion = expand(
                dynamics, self.design.functions, self.targets, variate=self.variate, steps=steps
            )
            kernels[steps] = macro_step_kernel(
                MacroStep(dynamics, expansion, self.variate, steps, interpolates)
            )
        return kernels

    @cached_property
    def _fits(self) -> Array:
        """Each fit has a row, with the values of `MacroStep.fit_symbols`."""
        design, coefficients = self.design, self.fit.coefficients
        fitted = slice(design.schedule.first_fit, None)
        flat = coefficients.reshape(len(coefficients), -1)
        return np.hstack([design.chain.table[fitted], design.standardisation[fitted], flat])

    @property
    def _value_scale(self) -> float:
        return self.fit.standard_deviation or 1.0

    @cached_property
    def _shift(self) -> Array:
        """The tilt divides by the value to come, so A raises that to a standard deviation above zero."""
        lowest = self.fit.lowest_value
        if self.chain.dynamics.accrued != 0:
            lowest = min(lowest, 0)  # little of a source is still to come near the horizon
        return np.array([max(self._value_scale - lowest, 0.0)])

    @cached_property
    def _floor(self) -> Array:
        """A fit of less than half what the shift should ensure is not trusted to set the tilt."""
        return np.array([self._value_scale / 2])

    def __call__(self, noise: Sequence[Array]) -> Array:
        chain, schedule = self.chain, self.design.schedule
        carried = filled([*chain.origin, 0, 1], noise[0].shape[-1])
        state, (martingale, ratio) = np.split(carried, [len(chain.origin)])
        for steps in segments(0, int(schedule.edges[schedule.first_macro_step]), self._segment_steps):
            chain.advance(state, self._untilted(noise_of(noise, steps)), steps.start)
        for segment in self._segments:
            self._advance(carried, noise_of(noise, segment.steps), segment)
        value = chain.value(state)
        if self.variate != "control":
            value = value * ratio + self._shift * (ratio - 1)
        estimate: Array = value - martingale
        return estimate

    def _untilted(self, noise: Sequence[Array]) -> list[Array]:
        """Returns the chain's own noise, for the steps before the variate begins."""
        tiles = zip(self.chain.layout.groups, noise, strict=True)
        return [group.law.from_gaussian(tile) if self._is_tilted(group) else tile for group, tile in tiles]

    def _advance(self, carried: Array, noise: Sequence[Array], segment: _Segment) -> None:
        schedule, macro_steps = self.design.schedule, segment.macro_steps
        before, count = schedule.interpolation.before[macro_steps], macro_steps.stop - macro_steps.start
        self._kernels[segment.length](
            carried=carried,
            parameters=self.chain.parameters,
            step_tables=self.chain.table[segment.steps].reshape(count, -1),
            macro_table=schedule.macro_chain.table[macro_steps],
            fit=self._fits.take(before, axis=0),
            next_fit=self._fits.take(before + 1, axis=0, mode="clip"),
            next_weight=schedule.interpolation.weight[macro_steps, None],
            shift=self._shift,
            floor=self._floor,
            **{noise_name(k): tile.reshape(count, -1, carried.shape[-1]) for k, tile in enumerate(noise)},
            out=carried,
        )
