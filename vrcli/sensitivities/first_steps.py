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


def first_stencils(names: Sequence[str], chain: Chain, stream: Stream) -> dict[str, Stencil]:
    if not names:
        return {}
    noise = chain.draw(stream, 0, min(_PATHS, 4 * tile_width(chain.floats_per_path)))
    with np.errstate(all="ignore"):
        values = chain(noise)
        return {name: _searched(name, chain, noise, values) for name in names}


def _searched(name: str, chain: Chain, noise: list[Array], values: Array) -> Stencil:
    step = _LONGEST * scale_of(name, chain.problem)
    longest = _LONGEST * max(abs(value_of(name, chain.problem)), 1)
    stencil, effect = _tried(name, step, chain, noise, values)
    for _ in range(_TRIES):
        if effect >= _LEAST_EFFECT or (step := _FACTOR * step) > longest:
            break
        stencil, effect = _tried(name, step, chain, noise, values)
    for _ in range(_TRIES):
        if effect <= _MOST_EFFECT:
            break
        stencil, effect = _tried(name, stencil.size / _FACTOR, chain, noise, values)
    return stencil


def _tried(name: str, step: float, chain: Chain, noise: list[Array], values: Array) -> tuple[Stencil, float]:
    """Returns the best stencil of at most that step on which the paths are sound, and its largest effect."""
    for stencil in possible_stencils(name, step, chain):
        try:
            ends = [shifted(chain, ((name, end),))(noise) for end in stencil.ends]
        except RunError:
            continue
        if np.isfinite(ends).all():
            return stencil, max(_effect(values, moved) for moved in ends)
    raise no_stencil(name)


def _effect(values: Array, moved: Array) -> float:
    spread = np.sqrt((values.var(axis=1) + moved.var(axis=1)) / 2)
    spread = np.where(
        np.ptp(values, axis=1) + np.ptp(moved, axis=1) > 0, spread, _SPREAD_OF_A_CONSTANT * abs(values[:, 0])
    )
    # Values are compared by rank. Paths that drift apart while their law stays then count for nothing.
    change = np.sqrt(((np.sort(moved) - np.sort(values)) ** 2).mean(axis=1))
    return float(np.divide(change, spread, out=np.zeros_like(change), where=spread > 0).max())
