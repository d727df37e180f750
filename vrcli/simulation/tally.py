"""A tally is a growing sample of a sampler's values, held in memory that does not grow with it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vrcli import limits
from vrcli.errors import NonFiniteError, RunError
from vrcli.kernels import Array
from vrcli.kernels.sobol import MOST_POINTS
from vrcli.kernels.streams import Stream
from vrcli.meter import Meter
from vrcli.simulation.power_sums import LaneSums, Pairs, PowerSums
from vrcli.simulation.sample_mean import SampleMean
from vrcli.simulation.sampler import VALUE, Sampler, tile_width, tiles
from vrcli.simulation.sampling import Sampling
from vrcli.simulation.workers import BLOCK_COST, Workers, spread


class Tally:
    """`tally[name]` is the sample mean of one of the sampler's quantities.

    `pairs` are the rows of a quantity whose covariances are kept.
    """

    def __init__(self, sampler: Sampler, sampling: Sampling, stream: Stream, pairs: Pairs = ()) -> None:
        self.sampler = sampler
        self.sampling = sampling
        self.stream = stream
        self.pairs = pairs
        self.paths = 0
        self.cost_per_path = 0.0
        self._quantities: tuple[str, ...] = getattr(sampler, "quantities", (VALUE,))
        self._sums: PowerSums | None = None
        self._earlier: PowerSums | None = None
        self._means: dict[str | None, SampleMean] = {}

    @property
    def cost(self) -> float:
        """The operations that the sample has taken so far."""
        return self.paths * self.cost_per_path

    def extend(
        self, paths: float, workers: Workers | None = None, after_block: Callable[[], None] | None = None
    ) -> "Tally":
        """Grows the sample to `paths` in all, rounded up to whole pairs and to equal scramblings."""
        sampling = self.sampling
        most = MOST_POINTS * sampling.scramblings if sampling.is_low_discrepancy else limits.PATHS
        if not paths <= most:
            raise RunError(
                f"{paths:.3g} paths are needed, over the limit of {most:.3g}. Ask for less accuracy."
            )
        group = sampling.paths_per_sample * sampling.scramblings
        wanted = max(math.ceil(paths / group) * sampling.scramblings, 2)
        width = tile_width(self.sampler.floats_per_path)
        measure = _Measure(self.sampler, sampling, self.stream, self.pairs, len(self._quantities), width)
        if self._sums is None:
            meter, first = Meter(), range(min(wanted, width))
            self._add(measure(first))
            simulated = sum(tile for _, tile, _ in tiles(first, width))
            self.cost_per_path = meter.cost / (simulated * sampling.paths_per_sample)
        assert self._sums is not None
        done = self._sums.samples
        size = width * math.ceil(BLOCK_COST / (self.cost_per_path * sampling.paths_per_sample * width))
        starts = range(done - done % size, wanted, size) if done < wanted else range(0)
        blocks = (range(max(start, done), min(start + size, wanted)) for start in starts)
        for sums in spread(
            workers, functools.partial(measure, origin=self._sums.origin), blocks, len(starts)
        ):
            self._add(sums)
            if after_block:
                after_block()
        return self

    def repeated(self, sampler: Sampler, workers: Workers | None = None) -> "Tally":
        """Returns the same sample of another sampler: on the same noise, and grown in the same stages."""
        tally = self._empty(sampler)
        if self._earlier and self.sampling.is_low_discrepancy:
            tally.extend(self._earlier.samples * self.sampling.paths_per_sample, workers).remember()
        return tally.extend(self.paths, workers)

    def _empty(self, sampler: Sampler) -> "Tally":
        return Tally(sampler, self.sampling, self.stream, self.pairs)

    def remember(self) -> None:
        """Marks the size from which the sample is about to grow until its error looks small."""
        self._earlier = self._sums
        self._means.clear()

    def _add(self, block: PowerSums) -> None:
        self._sums = block if self._sums is None else self._sums + block
        self.paths = self._sums.samples * self.sampling.paths_per_sample
        self._means.clear()

    def __getitem__(self, quantity: str) -> SampleMean:
        return self.of(quantity)

    def of(self, quantity: str | None, weights: Array | None = None) -> SampleMean:
        """Returns the mean of a quantity, or of every row. `weights` combines the rows linearly."""
        known = self._means.get(quantity)
        if known is None or known.weights is not weights:
            known = self._means[quantity] = self._read(quantity, weights)
        return known

    def _read(self, quantity: str | None, weights: Array | None) -> SampleMean:
        assert self._sums is not None
        size = len(self._sums.origin) // len(self._quantities)
        if quantity is None:
            rows = slice(0, len(self._sums.origin))
        else:
            first = size * self._quantities.index(quantity)
            rows = slice(first, first + size)
        pairs = _in_every_quantity(self.pairs, len(self._quantities), size)
        return SampleMean(self._sums, self.paths, rows, pairs, weights, self._earlier)

    @property
    def mean(self) -> Array:
        """The mean of each of the sampler's rows. With `stderr` and `variance`, it is what plugins read."""
        return self.of(None).mean

    @property
    def stderr(self) -> Array:
        return self.of(None).stderr

    @property
    def variance(self) -> Array:
        return self.of(None).variance

    @property
    def path_variance(self) -> Array:
        return self.of(None).sample_variance

    @property
    def skewness(self) -> Array:
        return self.of(None).skewness

    @property
    def degrees_of_freedom(self) -> int:
        return self.of(None).degrees_of_freedom


def _in_every_quantity(pairs: Pairs, quantities: int, size: int) -> Pairs:
    return tuple((i + k * size, j + k * size) for k in range(quantities) for i, j in pairs)


@dataclass(frozen=True, eq=False)
class _Measure:
    """This turns a block of sample numbers into its sums, in whichever process it is sent to."""

    sampler: Sampler
    sampling: Sampling
    stream: Stream
    pairs: Pairs
    quantities: int
    width: int

    def __call__(self, samples: range, origin: Array | None = None) -> PowerSums:
        sums = None
        with np.errstate(all="ignore"):
            for first, width, wanted in tiles(samples, self.width):
                values = self.sampling.values(self.sampler, self.stream, first, width)
                if sums is None:
                    if origin is None:
                        origin = np.where(np.isfinite(values[:, wanted.start]), values[:, wanted.start], 0.0)
                    size = len(values) // self.quantities
                    sums = LaneSums(origin, _in_every_quantity(self.pairs, self.quantities, size))
                sums.add(values, wanted)
            assert sums
            if sums.broken:
                raise NonFiniteError(sums.broken, len(samples))
            return sums.by_group(len(samples), self.sampling.scramblings)
