"""Coupled grids are what a plugin builds a multilevel, randomised or extrapolating method from."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from vrcli.adaptation.context import RunContext
from vrcli.adaptation.growth import extend
from vrcli.adaptation.hierarchy import CORRECTION, GridHierarchy
from vrcli.errors import ConfigError
from vrcli.kernels import LANES, Array
from vrcli.meter import Meter
from vrcli.simulation.chain import require_finite
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid, resolving_times
from vrcli.simulation.sampler import VALUE, Sampler
from vrcli.simulation.sampling import SAMPLINGS
from vrcli.simulation.tally import Tally


class Correction(NamedTuple):
    """A sample of P_l − P_(l−1). Its `variance` has the divisor `paths`, and `cost` is that of one path."""

    paths: int
    mean: float
    variance: float
    cost: float


class CoupledGrids:
    """P_l is the first output on level l, and P_(−1) is 0. The grids in one sample share a Brownian path."""

    def __init__(
        self, run: RunContext, dynamics: Dynamics, steps: int, refinement: int, antithetic: bool
    ) -> None:
        _require_whole("steps", steps, least=1)
        _require_whole("refinement", refinement, least=2)
        if antithetic:
            require_halving(refinement)
        coarsest = TimeGrid.through(resolving_times(run.problem), steps)
        self._run = run
        self._hierarchy = GridHierarchy(run.problem, dynamics, coarsest, int(refinement), antithetic)
        self._tallies: dict[int, Tally] = {}

    def steps(self, level: int) -> int:
        return self._hierarchy.steps(level)

    def correction(self, level: int, paths: int) -> Correction:
        """Grows the level's sample to at least that many paths. The levels' samples are independent."""
        _require_whole("level", level, least=0)
        _require_whole("paths", paths, least=1)
        run, level = self._run, int(level)
        if level not in self._tallies:
            sampler = self._hierarchy.correction(level) if level else self._hierarchy.base(0)
            self._tallies[level] = run.tally(sampler, SAMPLINGS["random"], "correction", level)
        tally = self._tallies[level]
        if paths == 1 and not tally.paths:
            return _first_path(tally, run.outputs.jacobian)
        sample = run.read(extend(run, tally, int(paths)), CORRECTION if level else VALUE)
        mean, variance = float(sample.mean[0]), float(sample.sample_variance[0])
        return Correction(tally.paths, mean, variance, tally.cost_per_path)

    def combined(self, weights: Mapping[int, float], level: int = 0) -> Sampler:
        """Returns a sampler of Σ weights[m]·(the value on m times the level's steps), for `Run.average`."""
        _require_whole("level", level, least=0)
        for factor in weights:
            _require_whole("a factor", factor, least=1)
        return self._hierarchy.coupled(level, {VALUE: weights})


def _first_path(tally: Tally, jacobian: Array | None) -> Correction:
    """Returns the correction of one path, which a tally cannot hold. Randomised methods ask for that."""
    meter = Meter()
    values = require_finite(tally.sampling.values(tally.sampler, tally.stream, 0, LANES)[:, :1])
    first = values[0, 0] if jacobian is None else jacobian[0] @ values[: jacobian.shape[1], 0]
    return Correction(1, float(first), 0.0, meter.cost / LANES)


def _require_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}")


def require_halving(refinement: int) -> None:
    """Raises ConfigError unless each coarse step has two halves for the antithetic twin to exchange."""
    if refinement != 2:
        cause = f"the antithetic twin exchanges the two halves of a step, and `refinement` is {refinement}"
        raise ConfigError(cause, "Use refinement 2.")
