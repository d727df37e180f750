"""What the regression control variates share: options, training paths, and the choice of basis and size."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Annotated, ClassVar

from pydantic import Field

from vrcli import limits
from vrcli.errors import ConfigError, NonFiniteError, RunError, at
from vrcli.estimators.run import FEWEST_PATHS, STDERR_SHARE, Run
from vrcli.estimators.single_grid import Prepared, SingleGrid
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.meter import Meter
from vrcli.problem import Problem
from vrcli.problem.sizes import Number, Paths, Size
from vrcli.regression.basis import Basis
from vrcli.regression.design import Design
from vrcli.regression.noise_terms import count_terms, noise_terms
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Sampler, tile_width, tiles
from vrcli.simulation.sampling import SAMPLINGS
from vrcli.simulation.tally import Tally
from vrcli.symbolic.functions import Expr

_PLACEMENT_FLOATS = 1 << 21
_PILOT_TRAINING = 4096


def training_tiles(
    chain: Chain, stream: Stream, paths: int, floats_per_step: int
) -> Iterator[tuple[list[Array], Array]]:
    """The noise and the recorded states of `paths` paths, a tile at a time."""
    for first, width, wanted in tiles(range(paths), tile_width(chain.steps * floats_per_step // 4)):
        noise = chain.draw(stream, first, width)
        path = chain.record(noise)
        values = chain.value(path[-1])[0, wanted]
        if not math.isfinite(values.sum()):
            raise NonFiniteError(max(sum(not math.isfinite(value) for value in values), 1), len(values))
        yield [tile[..., wanted] for tile in noise], path[..., wanted]


def require_memory(floats: float, purpose: str) -> None:
    if 8 * floats > limits.MEMORY_BYTES:
        limit = limits.MEMORY_BYTES >> 30
        cause = f"{purpose} would need {floats / 2**27:,.0f} GiB of memory, over the limit of {limit} GiB"
        raise ConfigError(cause, "Use fewer steps or training paths, or a smaller basis.")


class Fitted(SingleGrid):
    """A method that fits functions of the state on training paths, then averages over fresh ones."""

    training_paths: Paths | None = None
    """Left out, they grow for as long as that shortens the whole run."""
    basis: Basis = Basis()

    @abstractmethod
    def fit(self, design: Design, stream: Stream, paths: int) -> Sampler: ...

    def training_floats(self, dynamics: Dynamics, steps: int, paths: int, functions: int) -> float:
        """The memory that a fit needs."""
        return 3.0 * steps * functions**2

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        with at("basis"):
            functions = len(self.basis.candidates(problem)[-1])
        floats = self.training_floats(
            self.dynamics(problem), self.steps or 1, self.training_paths or 1, functions
        )
        require_memory(floats, "the fit")

    def prepare(self, run: Run, chain: Chain) -> Prepared:
        width = max(min(_PLACEMENT_FLOATS // chain.floats_per_path // len(chain.origin), 2048) // 32, 1) * 32
        designs = self.basis.designs(chain, chain.record(chain.draw(run.stream.child("place"), 0, width)))
        paths = self.training_paths or _PILOT_TRAINING
        if len(designs) == 1 and self.training_paths:
            design, sampler = designs[0], self.fit(designs[0], run.stream.child("train"), paths)
        else:
            design, sampler, paths = self._choose(run, designs)
        return Prepared(sampler, {"training_paths": paths, "basis_size": design.size})

    def _choose(self, run: Run, designs: list[Design]) -> tuple[Design, Sampler, int]:
        """Judge each basis on held-out paths by variance × cost, and grow the training while that pays."""
        paths = self.training_paths or _PILOT_TRAINING
        best = self._best_of(run, designs, paths)
        while not self.training_paths and self._worth_training_more(run, best, paths):
            paths *= 4
            before, best = best, self._best_of(run, designs[designs.index(best.design) :], paths)
            if best.work > 0.8 * before.work:
                break
        return best.design, best.sampler, paths

    def _worth_training_more(self, run: Run, trial: "_Trial", paths: int) -> bool:
        chain = trial.design.chain
        floats = self.training_floats(chain.dynamics, chain.steps, 4 * paths, trial.design.size)
        if self.paths:
            testing_cost = self.paths * trial.tally.cost_per_path
        else:
            testing_cost = trial.work / (STDERR_SHARE * run.accuracy) ** 2
        return testing_cost > 8 * trial.training_cost and 8 * floats < limits.MEMORY_BYTES / 8

    def _best_of(self, run: Run, designs: list[Design], paths: int) -> "_Trial":
        trials: list[_Trial] = []
        for design in designs:
            meter = Meter()
            try:
                require_memory(
                    self.training_floats(design.chain.dynamics, design.chain.steps, paths, design.size),
                    "the fit",
                )
            except ConfigError as error:
                if trials:
                    break
                raise RunError(str(error)) from None
            sampler = self.fit(design, run.stream.child("train"), paths)
            training_cost = meter.cost
            held_out = Tally(sampler, SAMPLINGS[self.sampling], run.stream.child("held out"))
            trials.append(
                _Trial(design, sampler, held_out.extend(max(paths // 2, FEWEST_PATHS)), training_cost)
            )
        return min(trials, key=lambda trial: trial.work)


class _Trial:
    def __init__(self, design: Design, sampler: Sampler, tally: Tally, training_cost: int) -> None:
        self.design, self.sampler, self.tally, self.training_cost = design, sampler, tally, training_cost
        self.work = float(tally.variance[0]) * tally.cost_per_path


class ControlVariate(Fitted):
    """Subtracts Σ_j D_{j−1} Σ_k a_jk(X_{j−1}) φ_k(noise_j), whose mean is zero whatever the fitted a."""

    truncated: ClassVar[bool] = False
    """Whether only the terms that are of order h or larger are kept (√h on ±1 increments)."""
    instead: ClassVar[str] = "trcv"
    """The method to use where the terms are too many."""
    enumerates: ClassVar[bool] = False
    """Whether it visits every value of a step's noise, and so needs discrete noise."""

    clip: Annotated[Number, Field(gt=0)] | None = None
    """The bound A of the truncation (5.1): on coefficients A√h, on values A."""
    hermite_degree: Annotated[Size, Field(le=20)] | None = None
    """On Gaussian schemes, the highest Hermite polynomial; 2 if left out."""

    def _weight(self, dynamics: Dynamics) -> int | None:
        if not self.truncated:
            return None
        return {"sign": 1, "three_point": 2}.get(dynamics.scheme.law, self.hermite_degree or 2)

    def terms(self, dynamics: Dynamics) -> tuple[Expr, ...]:
        return noise_terms(dynamics.noise, self.hermite_degree or 2, self._weight(dynamics))

    def count_terms(self, dynamics: Dynamics) -> int:
        return count_terms(dynamics.noise, self.hermite_degree or 2, self._weight(dynamics))

    def training_floats(self, dynamics: Dynamics, steps: int, paths: int, functions: int) -> float:
        return steps * (3.0 * functions + 64) * (functions + self.count_terms(dynamics))

    def check(self, problem: Problem, epsilon: float | None) -> None:
        if not problem.exercise:
            with at("scheme"):
                self._check_noise(self.dynamics(problem))
        super().check(problem, epsilon)

    def _check_noise(self, dynamics: Dynamics) -> None:
        gaussian = dynamics.scheme.law == "gaussian"
        if gaussian and self.enumerates:
            cause = f"{self.method} visits every value of the noise, and {self.scheme}'s is Gaussian"
            raise ConfigError(cause, "Use weak_euler or weak_taylor2, or the method trcv.")
        if self.hermite_degree and not gaussian:
            raise ConfigError(
                f"hermite_degree is for Gaussian schemes, and {self.scheme} is not one", "Leave it out."
            )
        visited = count_terms(dynamics.noise, 2) if self.enumerates else self.count_terms(dynamics)
        if visited > limits.NOISE_TERMS:
            count = f"{visited:,}" if visited < 10**18 else f"about 1e{len(str(visited)) - 1}"
            cause = f"{self.method} needs {count} terms a step here, over the limit of {limits.NOISE_TERMS:,}"
            fewer = "Use weak_euler, or `hermite_degree: 1`." if self.method == self.instead else ""
            raise ConfigError(cause, fewer or f"Use the truncated method {self.instead}.")

    def prepare(self, run: Run, chain: Chain) -> Prepared:
        prepared = super().prepare(run, chain)
        terms = getattr(prepared.sampler, "terms", None)
        prepared.settings["terms"] = self.count_terms(chain.dynamics) if terms is None else len(terms)
        return prepared
