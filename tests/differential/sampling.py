"""References from the simulator, with an uncertainty that has both the sampling error and the steps' bias.

A pilot finds a grid that follows the problem. The paths then run on it, and on one four times finer. If the
finer mean is c above the coarser, what is left of the bias is c/15 at order 2, c/3 at order 1 and c at order
½. So c/3 is added to the value, and 2c/3 counts as uncertain.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from differential.language import NoReference
from differential.noise import REPLICATES, Noise
from differential.simulator import Simulator
from differential.trees import compiled, substituted

# The fewest steps of the coarser grid are a prime, to be unlike any grid of vrmc's.
_FEWEST_STEPS, _MOST_STEPS = 97, 1600
_REFINEMENT = 4
_PILOT_PATHS, _FEWEST_PATHS, _MOST_PATHS = 256, 1024, 32768
# On the coarser grid this allows a third of a relaxation time, or a radian of a rotation, in a step.
_MOST_ROUGHNESS = 0.3
# The operations on all paths that one sample may take: about half a second. No clock is read.
_WORK = 1.2e9
# A bias above the first share of the spread calls for finer grids. Above the second there is no reference.
_NOTICEABLE, _TOO_LARGE = 0.015, 0.1


class Reference(NamedTuple):
    """`uncertainty` is a root-mean-square error. `spread` is the standard deviation of one path's sample."""

    value: float
    uncertainty: float
    spread: float

    @property
    def scale(self):
        """It is the spread, unless there is next to none."""
        return max(self.spread, 0.05 * abs(self.value)) or 1.0


class Pilot(NamedTuple):
    """`visited` has the paths at the start of every step that they ran, and `paths` has them at the end."""

    simulator: Simulator
    steps: int
    visited: dict
    paths: dict
    roughness: float


def _pilot(model, horizon, steps, count):
    simulator, noise, times = Simulator(model, horizon), Noise(0, count), model.grid(horizon, steps)
    paths, history = simulator.start(noise), []
    for end, increments in zip(times[1:], noise.increments(times, model.motions), strict=True):
        history.append(paths)
        paths = simulator.step(paths, end, increments)
    kept = slice(None, None, count // 64)
    visited = {name: np.concatenate([past[name][kept] for past in history]) for name in paths if name != "t"}
    visited["t"], runs = np.repeat(times[:-1], 64), visited["stopped"] == 0
    visited = {name: row[runs] for name, row in visited.items()}
    roughness = simulator.roughness(visited, np.repeat(np.diff(times), 64)[runs]) if runs.any() else 0.0
    return Pilot(simulator, steps, visited, paths, roughness)


def _long_enough(model):
    """Returns a time by which every path should have stopped."""
    for horizon in 4.0 ** np.arange(-2, 8):
        paths = _pilot(model, horizon, _FEWEST_STEPS, _PILOT_PATHS).paths
        if paths["stopped"].all():
            return 2.5 * paths["@end"].max() or horizon
    raise NoReference("some paths do not stop")


@np.errstate(all="ignore")
def pilot(model, count=_PILOT_PATHS, most_roughness=_MOST_ROUGHNESS):
    """Returns a few paths on the first grid that follows the problem."""
    horizon = _long_enough(model) if math.isinf(model.horizon) else model.horizon
    steps = _FEWEST_STEPS
    while steps <= _MOST_STEPS:
        if (found := _pilot(model, horizon, steps, count)).roughness <= most_roughness:
            return found
        steps = 2 * steps + 1
    raise NoReference("the problem varies faster than the grid can follow")


def _outputs(simulator, samples):
    """Yields each output's name, its value at the samples' means, and its gradient in them."""
    model, means = simulator.model, samples.mean(axis=1)
    trees = {name: name for name in model.payoffs}
    rows = [*trees, *(f"@mean{i}" for i in range(len(simulator.means)))]
    for name, tree in model.statistics.items():
        trees[name] = substituted(
            tree, dict(zip(simulator.means, rows[len(model.payoffs) :], strict=True)) | trees
        )
    # The complex step gives derivatives without cancellation.
    nudged = dict(zip(rows, means[:, None] + 1e-30j * np.eye(len(rows)), strict=True))
    for name, result in zip(trees, compiled(*trees.values())(nudged), strict=True):
        yield name, result.real[0], result.imag * 1e30


@np.errstate(all="ignore")
def spreads(found):
    """Returns each output's standard deviation over a pilot's paths."""
    samples = found.simulator.samples(found.paths)
    return {
        name: float(np.std(gradient @ samples)) for name, _, gradient in _outputs(found.simulator, samples)
    }


def _on_two_grids(simulator, steps, count, seed):
    model, noise = simulator.model, Noise(seed, count)
    times = model.grid(simulator.horizon, steps)
    finer = [np.linspace(*ends, _REFINEMENT, endpoint=False) for ends in itertools.pairwise(times)]
    finer = np.concatenate([*finer, times[-1:]])
    fine, coarse, summed = simulator.start(noise), simulator.start(noise), 0.0
    for k, increments in enumerate(noise.increments(finer, model.motions), 1):
        fine, summed = simulator.step(fine, finer[k], increments), summed + increments
        if k % _REFINEMENT == 0:
            coarse, summed = simulator.step(coarse, finer[k], summed), 0.0
            if math.isinf(model.horizon) and fine["stopped"].all() and coarse["stopped"].all():
                break
    if math.isinf(model.horizon) and not fine["stopped"].all():
        raise NoReference("some paths do not stop")
    return simulator.samples(fine), simulator.samples(coarse)


def _judged(simulator, fine, coarse):
    """Returns the references, and the largest bias that stands out of the noise, as a share of its scale."""
    references, worst = {}, 0.0
    for name, value, gradient in _outputs(simulator, fine):
        samples, corrections = gradient @ fine, gradient @ (fine - coarse)
        correction = corrections.mean()
        stderr = (samples + corrections / 3).reshape(REPLICATES, -1).mean(axis=1).std(
            ddof=1
        ) / REPLICATES**0.5
        # What no path shows may still have a chance of 3/paths. It is taken to be as large as anything seen.
        reach = np.abs(samples - samples.mean()).max()
        unseen = 3 * (reach if reach > 1e-9 * abs(value) else max(abs(value), 1)) / len(samples)
        uncertainty = math.hypot(stderr, 2 * correction / 3, unseen)
        references[name] = Reference(float(value + correction / 3), uncertainty, float(samples.std()))
        if not np.isfinite(references[name]).all():
            worst = math.inf
        elif abs(correction) > 3 * math.hypot(stderr, unseen):
            worst = max(worst, 2 * abs(correction) / 3 / references[name].scale)
    return references, worst


@np.errstate(all="ignore")
def simulated(model, effort=1.0, seed=1):
    """Returns each output's `Reference`. `effort` multiplies the work."""
    if model.exercise:
        raise NoReference("the simulator does not exercise")
    found = pilot(model)
    simulator = found.simulator
    cuts = simulator.pieces / _PILOT_PATHS - found.steps
    for steps in (found.steps, min(4 * found.steps + 1, _MOST_STEPS)):
        work = simulator.operations * ((_REFINEMENT + 1) * steps + 10 * cuts)
        count = 2 ** math.floor(
            math.log2(np.clip(effort * _WORK / work, _FEWEST_PATHS, effort * _MOST_PATHS))
        )
        references, bias = _judged(simulator, *_on_two_grids(simulator, steps, count, seed))
        if bias <= _NOTICEABLE or 2 * steps > _MOST_STEPS:
            break
    if bias > _TOO_LARGE:
        raise NoReference("the bias of the steps is too large, or an output is not finite")
    return references
