"""A term of a multilevel sum of derivatives keeps only its sums by scrambling of the Sobol points.

Those give a mean and its error. Summing first lets hundreds of inputs share the work on each path.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vrcli.errors import NonFiniteError
from vrcli.kernels import LANES, Array
from vrcli.kernels.streams import Stream
from vrcli.meter import Meter
from vrcli.problem import Problem
from vrcli.sensitivities.chain_rule import ChainRule
from vrcli.sensitivities.exercise import Exercised, RecordedStops, StoppingRule, with_given_stops
from vrcli.sensitivities.noise import Tilt, WeightedNoise
from vrcli.sensitivities.pathwise import SHORT_STEP, Pathwise, ShortDifferences
from vrcli.sensitivities.recipe import Recipe
from vrcli.sensitivities.reverse import ReverseMode
from vrcli.sensitivities.stencils import scale_of, shifted
from vrcli.simulation.chain import Chain
from vrcli.simulation.coupling import Coupled
from vrcli.simulation.sampler import tile_width
from vrcli.simulation.workers import BLOCK_COST, Workers, spread

# The cost of a path is counted on this many, and blocks are multiples of it.
_PATHS_TO_COST = 1024


@dataclass(frozen=True, eq=False)
class Differentiated:
    """This samples a recipe on one grid, or its change from a grid to a finer one on the same paths.

    With `exercise`, each chain has a stopping rule.
    """

    chains: tuple[Chain, ...]
    recipe: Recipe
    rules: tuple[StoppingRule, ...] = ()
    tilt: Tilt | None = None

    def at(self, problem: Problem, recipe: Recipe) -> "Differentiated":
        return replace(self, chains=tuple(chain.at(problem) for chain in self.chains), recipe=recipe)

    @cached_property
    def chain_rule(self) -> ChainRule:
        return ChainRule(self.chains[0], self.recipe.derivatives)

    @cached_property
    def scales(self) -> Array:
        """The product of the sizes of each derivative's inputs."""
        problem = self.chains[0].problem
        return np.array(
            [math.prod(scale_of(name, problem) for name in each) for each in self.recipe.derivatives]
        )

    @cached_property
    def divisors(self) -> Array:
        """What each derivative divides the rounding of a value by. A pathwise slope is a short step."""
        problem, recipe = self.chains[0].problem, self.recipe
        divisors = SHORT_STEP * self.scales
        for row, each in enumerate(recipe.derivatives):
            if names := recipe.differenced(each):
                shares = [abs(recipe.stencils[name].step) / scale_of(name, problem) for name in names]
                share = math.prod(shares) * SHORT_STEP ** (len(each) - len(names))
                divisors[row] = min(share, SHORT_STEP) * self.scales[row]
        return divisors

    @cached_property
    def _coupled(self) -> Coupled:
        return Coupled(self.chains, np.array([[-1.0, 1.0]]))

    @property
    def _runs_together(self) -> bool:
        """Whether the chains draw noise as they go, so that only `Coupled` keeps them on one path."""
        return len(self.chains) > 1 and self.chains[0].problem.is_open_ended

    @cached_property
    def _points(self) -> list[list[Pathwise]]:
        """What is simulated at each shift, for each chain or for the two together."""
        points = self.recipe.points.items()
        if self._runs_together:
            coarse, _ = self.chains
            moved = ((shifted(coarse, shift), inputs) for shift, inputs in points)
            return [[ShortDifferences(self._coupled.at(at.problem), at, inputs) for at, inputs in moved]]
        return [
            [_pathwise(shifted(chain, shift), inputs, rule) for shift, inputs in points]
            for chain, rule in itertools.zip_longest(self.chains, self.rules)
        ]

    @cached_property
    def _noise(self) -> WeightedNoise:
        return WeightedNoise(
            self._coupled.layout if len(self.chains) > 1 else self.chains[0].layout, self.tilt
        )

    def sums(self, stream: Stream, paths: range) -> Array:
        """Returns the sums over these paths, by (widening, derivative, expectation, scrambling)."""
        totals = [[np.zeros((point.rows, LANES)) for point in points] for points in self._points]
        widest = tile_width(max(point.floats_per_path for point in self._points[-1]))
        with np.errstate(all="ignore"):
            for first, width in _whole_tiles(paths, widest):
                noise, weights = self._noise(stream, first, width)
                for number, (points, sums) in enumerate(zip(self._points, totals, strict=True)):
                    own = self._coupled.noise_for(number, noise) if len(totals) > 1 else noise
                    for point, total in zip(points, sums, strict=True):
                        point.add_to(total, own, weights)
            *coarse, fine = (
                np.concatenate([point.finished(total) for point, total in zip(points, sums, strict=True)])
                for points, sums in zip(self._points, totals, strict=True)
            )
            by_slot = fine - coarse[0] if coarse else fine
        if broken := int((~np.isfinite(by_slot)).any(axis=(0, 1)).sum()):
            raise NonFiniteError(broken, len(paths))
        return self.recipe.combined(by_slot)


def _pathwise(chain: Chain, inputs: tuple[str, ...], rule: StoppingRule | None) -> Pathwise:
    """A backward sweep costs about a simulation for each value, and a short difference two an input."""
    if rule and chain.dynamics.jumps:
        return Exercised(rule, chain, ShortDifferences(RecordedStops(chain), chain, inputs))
    if rule:
        stopped = replace(chain, dynamics=with_given_stops(chain.dynamics))
        return Exercised(rule, chain, _pathwise(stopped, inputs, rule=None))
    if len(chain.dynamics.values) > 2 * len(inputs) or chain.dynamics.jumps or chain.problem.is_open_ended:
        return ShortDifferences(chain, chain, inputs)
    return ReverseMode(chain, inputs)


def _whole_tiles(paths: range, widest: int) -> Iterator[tuple[int, int]]:
    """Yields the first path and the width of aligned tiles that have just these paths."""
    first = paths.start
    while first < paths.stop:
        width = widest
        while first % width or first + width > paths.stop:
            width //= 2
        yield first, width
        first += width


class Term:
    """`means` is by (widening, derivative, expectation, scrambling), and `earlier` is from half the paths."""

    def __init__(self, sampler: Differentiated, stream: Stream, paths: int, workers: Workers | None) -> None:
        self.sampler, self.stream, self.workers = sampler, stream, workers
        meter, self.paths = Meter(), min(paths // 2, _PATHS_TO_COST)
        self._sums = sampler.sums(stream, range(self.paths))
        self.cost_per_path = meter.cost / self.paths
        self._extend(paths // 2)
        self.double()

    @property
    def finest(self) -> Chain:
        return self.sampler.chains[-1]

    @property
    def cost(self) -> float:
        return self.paths * self.cost_per_path

    def double(self) -> None:
        self.earlier = self._sums / (self.paths // LANES)
        self._extend(2 * self.paths)
        self.means = self._sums / (self.paths // LANES)

    def _extend(self, paths: int) -> None:
        size = _PATHS_TO_COST * math.ceil(BLOCK_COST / (self.cost_per_path * _PATHS_TO_COST + 1))
        starts = range(self.paths, paths, size)
        blocks = (range(start, min(start + size, paths)) for start in starts)
        for sums in spread(self.workers, _Block(self.sampler, self.stream), blocks, len(starts)):
            self._sums += sums
        self.paths = paths


@dataclass(frozen=True, eq=False)
class _Block:
    sampler: Differentiated
    stream: Stream

    def __call__(self, paths: range) -> Array:
        return self.sampler.sums(self.stream, paths)
