"""A fitted method trains on one set of paths, and then averages over a fresh one."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

from vrcli import limits
from vrcli.adaptation.context import FEWEST_PATHS
from vrcli.adaptation.race import Race
from vrcli.errors import ConfigError, RunError, at
from vrcli.estimators.run import Run
from vrcli.estimators.single_grid import Prepared, SingleGrid
from vrcli.kernels import Array, padded
from vrcli.kernels.streams import Stream
from vrcli.meter import Meter
from vrcli.problem import Problem
from vrcli.problem.sizes import Paths
from vrcli.regression.basis import Basis
from vrcli.regression.design import Design
from vrcli.simulation.chain import Chain, require_finite
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Sampler, tile_width, tiles
from vrcli.simulation.sampling import SAMPLINGS

_STANDARDISING_PATHS, _STANDARDISING_FLOATS = 2048, 1 << 21
"""A basis is standardised on this many paths, or on as many as fit in this many floats."""
_PILOT_TRAINING = 4096
"""Training paths that are left to choose start here, at some fifty for each function of a large basis."""
_TRAINING_GROWTH, _WORTH_THE_TRAINING = 4, 0.8
"""They grow by this factor, which halves the fit's noise, while it cuts the forecast cost to this share."""
_UNASKED_MEMORY_BYTES = limits.MEMORY_BYTES / 8


class TrainingTile(NamedTuple):
    """Some training paths have a tile for each group of `noise`, and (time, variable, path) states."""

    noise: list[Array]
    path: Array


def training_tiles(chain: Chain, stream: Stream, paths: int, floats_per_step: int) -> Iterator[TrainingTile]:
    """Yields that many paths by tiles, whose width allows for `floats_per_step` for each path."""
    for first, width, wanted in tiles(range(paths), tile_width(chain.steps * floats_per_step // 4)):
        noise = chain.draw(stream, first, width)
        path = chain.record(noise)
        require_finite(chain.value(path[-1])[:, wanted])
        yield TrainingTile(noise=[tile[..., wanted] for tile in noise], path=path[..., wanted])


def require_memory(floats: float, purpose: str) -> None:
    """Refuses a `purpose` that needs more floats than the limit on memory allows."""
    if 8 * floats > limits.MEMORY_BYTES:
        limit = limits.MEMORY_BYTES >> 30
        cause = f"{purpose} would need {8 * floats / 2**30:,.0f} GiB of memory, over the limit of {limit} GiB"
        raise ConfigError(cause, "Use fewer steps or training paths, or a smaller basis.")


class Fitted(SingleGrid):
    """A method that fits functions of the state on training paths, then averages over fresh ones."""

    piecewise: ClassVar[bool] = False
    """Whether it uses a design through `regression` and `predict` alone, and so takes a piecewise basis."""

    training_paths: Paths | None = None
    """Left out, they grow for as long as that shortens the whole run."""
    basis: Basis = Basis()

    @abstractmethod
    def fit(self, design: Design, stream: Stream, paths: int) -> Sampler:
        """Fits on that many paths of the stream, and returns the sampler for the testing paths."""

    def training_floats(self, dynamics: Dynamics, steps: int, paths: int, functions: int) -> float:
        """Returns the floats that a fit needs, by default three copies of each step's Gram matrix."""
        return 3.0 * steps * functions**2

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        with at("basis"):
            if not self.piecewise:
                self.basis.refuse_piecewise(self.method)
            functions = len(self.basis.candidates(problem)[-1])
        require_memory(self._floats(problem, self.steps or 1, self.training_paths or 1, functions), "the fit")

    def advice(self, problem: Problem) -> list[str]:
        return super().advice(problem) + self.basis.advice(problem)

    def _floats(self, problem: Problem, steps: int, paths: int, functions: int) -> float:
        """Returns a fit's memory. Each further cube needs again all that does not grow with the paths."""
        whole, fixed = (self.training_floats(self.dynamics(problem), steps, n, functions) for n in (paths, 0))
        return whole + (self.basis.cubes(problem) - 1) * fixed

    def prepare(self, run: Run, chain: Chain) -> Prepared:
        paths = self.training_paths or _PILOT_TRAINING
        affordable = _STANDARDISING_FLOATS // chain.floats_per_path // len(chain.origin)
        width = padded(max(min(affordable, paths, _STANDARDISING_PATHS), 1))
        designs = self.basis.designs(chain, chain.record(chain.draw(run.stream.child("place"), 0, width)))
        if len(designs) == 1 and self.training_paths:
            self._require_room(designs[0], paths)
            design, sampler = designs[0], self.fit(designs[0], run.stream.child("train"), paths)
        else:
            design, sampler, paths = self._choose(run, designs)
        return Prepared(sampler, {"training_paths": paths, "basis_size": design.size * design.cubes})

    def _require_room(self, design: Design, paths: int) -> None:
        """Checks the memory again at run time, since `check` does not know the sizes left to be chosen."""
        try:
            require_memory(
                self._floats(design.chain.problem, design.chain.steps, paths, design.size), "the fit"
            )
        except ConfigError as error:
            raise RunError(str(error)) from None

    def _choose(self, run: Run, designs: list[Design]) -> tuple[Design, Sampler, int]:
        """Races the bases on held-out paths, and returns the winner with its sampler and training paths.

        The training grows for as long as that shortens the whole run.
        """
        paths = self.training_paths or _PILOT_TRAINING
        race = self._race(run, designs, paths)
        while not self.training_paths and self._worth_training_more(race, paths):
            paths *= _TRAINING_GROWTH
            before = race.forecast(race.best)
            race = self._race(run, designs[designs.index(race.best.choice.design) :], paths)
            if race.forecast(race.best) > _WORTH_THE_TRAINING * before:
                break
        return race.best.choice.design, race.best.tally.sampler, paths

    def _worth_training_more(self, race: "Race[_Fit]", paths: int) -> bool:
        best, chain = race.best, race.best.choice.design.chain
        testing_cost = self.paths * best.tally.cost_per_path if self.paths else race.forecast(best)
        floats = self._floats(chain.problem, chain.steps, _TRAINING_GROWTH * paths, best.choice.design.size)
        next_training_cost = _TRAINING_GROWTH * best.choice.training_cost
        return 2 * next_training_cost < testing_cost < math.inf and 8 * floats < _UNASKED_MEMORY_BYTES

    def _race(self, run: Run, designs: list[Design], paths: int) -> "Race[_Fit]":
        race: Race[_Fit] = Race(run, max(paths // 2, FEWEST_PATHS))
        for design in designs:
            try:
                self._require_room(design, paths)
            except RunError:
                if race.entrants:
                    break
                raise
            meter = Meter()
            sampler = self.fit(design, run.stream.child("train"), paths)
            # One name gives every basis the same held-out paths, which sharpens the comparison.
            race.enter("held out", sampler, SAMPLINGS[self.sampling], _Fit(design, training_cost=meter.cost))
        return race


class _Fit(NamedTuple):
    design: Design
    training_cost: int
