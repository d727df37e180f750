"""A pilot finds the first step of a difference from its effect on the paths.

A step that moves the values by more than their own spread reaches past the features of their mean, and
then so does twice that step, so that nothing would show the bias.
"""

from collections.abc import Sequence

import numpy as np

from vrcli.errors import RunError
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.problem.inputs import value_of
from vrcli.sensitivities.noise import Tilt, WeightedNoise
from vrcli.sensitivities.stencils import Stencil, no_stencil, possible_stencils, scale_of, shifted
from vrcli.simulation.chain import Chain
from vrcli.simulation.sampler import tile_width

_PATHS = 1024
# The search starts at this share of the input, or of 1 where it has little effect.
_LONGEST = 1 / 8
# Twice the step should change the values by a root mean square between these shares of their spread. At the
# upper one a digital's step is about a tenth of a standard deviation, which leaves a bias under 1%.
_LEAST_EFFECT, _MOST_EFFECT = 0.15, 0.6
# A value that is the same on every path may change by this share of itself.
_SPREAD_OF_A_CONSTANT = 0.01
# The step changes by this factor at a time, at most this many times.
_FACTOR, _TRIES = 2, 16


def first_stencils(
    names: Sequence[str], chain: Chain, tilt: Tilt | None, stream: Stream
) -> dict[str, Stencil]:
    if not names:
        return {}
    width = min(_PATHS, 4 * tile_width(chain.floats_per_path))
    with np.errstate(all="ignore"):
        pilot = _Pilot(chain, *WeightedNoise(chain.layout, tilt)(stream, 0, width))
        return {name: pilot.searched(name) for name in names}


class _Pilot:
    def __init__(self, chain: Chain, noise: list[Array], weights: Array) -> None:
        self.chain, self.noise, self.weights = chain, noise, weights
        values = chain(noise)
        # What is weighted is the deviation from the usual value, so that a constant shows no spread.
        self.usual = np.median(values, axis=1, keepdims=True)
        self.values = self._weighted(values)

    def searched(self, name: str) -> Stencil:
        step = _LONGEST * scale_of(name, self.chain.problem)
        longest = _LONGEST * max(abs(value_of(name, self.chain.problem)), 1)
        stencil, effect = self._tried(name, step)
        for _ in range(_TRIES):
            if effect >= _LEAST_EFFECT or (step := _FACTOR * step) > longest:
                break
            stencil, effect = self._tried(name, step)
        for _ in range(_TRIES):
            if effect <= _MOST_EFFECT:
                break
            stencil, effect = self._tried(name, stencil.size / _FACTOR)
        return stencil

    def _tried(self, name: str, step: float) -> tuple[Stencil, float]:
        """Returns the best stencil of at most that step whose paths are sound, and its largest effect."""
        for stencil in possible_stencils(name, step, self.chain):
            try:
                ends = [shifted(self.chain, ((name, end),))(self.noise) for end in stencil.ends]
            except RunError:
                continue
            if np.isfinite(ends).all():
                return stencil, max(_effect(self.values, self._weighted(moved)) for moved in ends)
        raise no_stencil(name)

    def _weighted(self, values: Array) -> Array:
        is_constant = np.ptp(values, axis=1, keepdims=True) == 0
        return np.where(is_constant, values, self.usual + self.weights * (values - self.usual))


def _effect(values: Array, moved: Array) -> float:
    spread = np.sqrt((values.var(axis=1) + moved.var(axis=1)) / 2)
    spread = np.where(
        np.ptp(values, axis=1) + np.ptp(moved, axis=1) > 0, spread, _SPREAD_OF_A_CONSTANT * abs(values[:, 0])
    )
    # Values are compared by rank. Paths that drift apart while their law stays then count for nothing.
    change = np.sqrt(((np.sort(moved) - np.sort(values)) ** 2).mean(axis=1))
    return float(np.divide(change, spread, out=np.zeros_like(change), where=spread > 0).max())
