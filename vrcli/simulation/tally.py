"""A growing sample of a sampler's values, in memory that does not grow with it."""

import functools
import math
from collections.abc import Callable

import numpy as np

from vrcli import limits
from vrcli.errors import NonFiniteError, RunError
from vrcli.kernels import Array
from vrcli.kernels.sobol import MOST_POINTS
from vrcli.kernels.streams import Stream
from vrcli.meter import Meter
from vrcli.simulation.moments import LaneSums, Moments
from vrcli.simulation.sampler import Sampler, tile_width, tiles
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.workers import BLOCK_COST, Workers, spread


class Tally:
    """Statistics are arrays with an entry for each of the sampler's quantities."""

    def __init__(self, sampler: Sampler, sampling: Sampling, stream: Stream) -> None:
        self.sampler = sampler
        self.sampling = sampling
        self.stream = stream
        self.paths = 0
        self.cost_per_path = 0.0
        self._moments: Moments | None = None
        self._independent = Moments(0, np.empty(0), np.empty(0))
        self._earlier_error: Array | float = 0.0

    def extend(
        self, paths: float, workers: Workers | None = None, after_block: Callable[[], None] | None = None
    ) -> "Tally":
        """Grow to `paths` in all, rounded up to whole pairs or to the same number in each scrambling."""
        sampling = self.sampling
        most = limits.PATHS if sampling.scramblings == 1 else MOST_POINTS * sampling.scramblings
        if not paths <= most:
            raise RunError(
                f"{paths:.3g} paths are needed, over the limit of {most:.3g}. Ask for less accuracy."
            )
        group = sampling.paths_per_sample * sampling.scramblings
        wanted = max(math.ceil(paths / group) * sampling.scramblings, 2)
        width = tile_width(self.sampler.floats_per_path)
        measure = functools.partial(_measure, self.sampler, sampling, self.stream, width)
        if not self.paths:
            meter, first = Meter(), range(min(wanted, width))
            self._add(measure(first))
            simulated = sum(tile for _, tile, _ in tiles(first, width))
            self.cost_per_path = meter.cost / (simulated * sampling.paths_per_sample)
        done = self.paths // sampling.paths_per_sample
        size = width * math.ceil(BLOCK_COST / (self.cost_per_path * sampling.paths_per_sample * width))
        starts = range(done - done % size, wanted, size) if done < wanted else range(0)
        blocks = (range(max(start, done), min(start + size, wanted)) for start in starts)
        for moments in spread(workers, measure, blocks, len(starts)):
            self._add(moments)
            if after_block:
                after_block()
        return self

    def remembering(self) -> "Tally":
        """For a sample that is about to grow until its error looks small.

        A few skewed scramblings look best just when they have missed the tail, so such a rule would stop on
        those. From here on, their error is not believed to fall faster than 1/paths from what it is now.
        """
        if self.sampling.scramblings > 1:
            self._earlier_error = self._independent.stderr * self.paths
        return self

    def _add(self, block: Moments) -> None:
        """What is independent is the samples, or else the means of the scramblings."""
        self._moments = moments = block if self._moments is None else self._moments + block
        self.paths = moments.count * self.sampling.scramblings * self.sampling.paths_per_sample
        if self.sampling.scramblings == 1:
            self._independent = Moments(moments.count, moments.mean[:, 0], moments.squares[:, 0])
        else:
            self._independent = Moments.of(moments.mean)
        vars(self).pop("stderr", None)

    @property
    def mean(self) -> Array:
        return self._independent.mean

    @functools.cached_property
    def stderr(self) -> Array:
        """Scramblings can agree exactly on a step function, whose error is still about one point's weight."""
        stderr = self._independent.stderr
        if self.sampling.scramblings == 1:
            return stderr
        stderr = np.maximum(stderr, self._earlier_error / self.paths)
        spread_of_paths = np.sqrt(self.path_variance)
        return np.where(stderr > 1e-14 * spread_of_paths, stderr, spread_of_paths / math.sqrt(self.paths))

    @property
    def variance(self) -> Array:
        """Per path, as independent paths would need it for the same standard error."""
        return self.stderr**2 * self.paths

    @property
    def path_variance(self) -> Array:
        """Of single samples, however they were placed."""
        assert self._moments is not None
        variance: Array = self._moments.squares.mean(axis=1) / self._moments.count + self._moments.mean.var(
            axis=1
        )
        return variance

    @property
    def skewness(self) -> Array:
        """Of the mean's own distribution. It is taken to be nil where the samples are many."""
        assert self._moments is not None
        if self.sampling.scramblings == 1:
            return np.zeros_like(self.mean)
        deviations, size = (
            self._moments.mean - self.mean[:, None],
            np.sqrt(self._independent.squares)[:, None],
        )
        scaled = np.divide(deviations, size, out=np.zeros_like(deviations), where=size > 0)
        skewness: Array = (scaled**3).sum(axis=1)
        return skewness

    @property
    def degrees_of_freedom(self) -> int:
        return self._independent.count - 1


def _measure(sampler: Sampler, sampling: Sampling, stream: Stream, width: int, samples: range) -> Moments:
    sums = None
    with np.errstate(all="ignore"):
        for first, tile, wanted in tiles(samples, width):
            values = sampling.values(sampler, stream, first, tile)
            sums = sums or LaneSums(values[:, wanted.start])
            sums.add(values, wanted)
    assert sums
    if sums.broken:
        raise NonFiniteError(sums.broken, len(samples))
    return sums.moments(sampling.scramblings)
