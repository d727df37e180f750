"""Multilevel Monte Carlo spends most paths on coarse grids, and few on the corrections to fine ones."""

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field

from vrcli.adaptation.bias import BiasController
from vrcli.adaptation.context import FEWEST_PATHS
from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.adaptation.multilevel import MultilevelSum
from vrcli.adaptation.pilots import first_sample_size, stable_grid
from vrcli.adaptation.retries import on_fine_enough_grids
from vrcli.adaptation.sample import Sample
from vrcli.errors import ConfigError, RunError, at
from vrcli.estimators.base import Planning, SamplingName
from vrcli.estimators.coupled_grids import require_halving
from vrcli.estimators.features import EVENTS, RANDOM_START, SEVERAL_OUTPUTS
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.smoothing_option import Smoothing
from vrcli.problem import Problem
from vrcli.problem.sizes import Paths, Size, Steps
from vrcli.problem.spec import Canonical
from vrcli.simulation.grid import TimeGrid, resolving_times
from vrcli.simulation.sampling import SAMPLINGS
from vrcli.smoothing import recorded, with_fitted_controls


@register("mlmc")
class Multilevel(Planning):
    """Adaptive multilevel Monte Carlo (Giles, 2008).

    E P_L = E P_0 + Σ_l E[P_l − P_{l−1}], each term from its own coupled paths, N_l ∝ √(V_l/C_l). Levels are
    added until the bias is under ε/2. If V_l falls faster than C_l grows it costs ε^−2; under Euler,
    ε^−2 (log ε)².
    """

    supports = SEVERAL_OUTPUTS | EVENTS | {RANDOM_START}

    refinement: Annotated[Size, Field(ge=2, le=64)] = 2
    """The factor between the steps of neighbouring levels."""
    coupling: Annotated[Literal["standard", "antithetic"], Canonical] | None = None
    """`antithetic` averages each fine path with its twin (Giles and Szpruch, 2014)."""
    steps: Steps | None = None
    """The steps of the coarsest level; by default the fewest that are stable and pay for their level."""
    initial_paths: Paths | None = None
    """The size of the first sample of each level."""
    max_levels: Size = 20
    sampling: SamplingName = "random"
    bridge: bool = False
    smoothing: Smoothing = ()
    """The kinds of smoothing to apply."""

    def left_to_choose(self, problem: Problem) -> list[str]:
        return ["epsilon"]

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        if not self.dynamics(problem).scheme.law.is_gaussian:
            cause = (
                f"{self.method} adds fine increments up to coarse ones, which {self.scheme}'s do not allow"
            )
            raise ConfigError(cause, "Use euler, milstein or gaussian_taylor2.", ("scheme",))
        if self.coupling == "antithetic":
            with at("coupling"):
                require_halving(self.refinement)

    def advice(self, problem: Problem) -> list[str]:
        messages = super().advice(problem)
        if self.coupling == "antithetic" and self.scheme == "euler":
            messages.append(
                "under euler the antithetic coupling doubles the cost, and the variance falls no faster; "
                "it is made for milstein"
            )
        return messages

    def depths(self, levels: int) -> list[int]:
        """Returns how many terms of the bias the weights of that many levels may cancel."""
        return [0]

    def sample(self, run: Run) -> Sample:
        dynamics = self.dynamics(run.problem)
        stable = stable_grid(run, dynamics)

        def attempt(run: Run, refinement: int) -> Sample:
            coarsest = stable.refined(refinement)
            paths = self._first_paths(first_sample_size(run, dynamics, coarsest))
            if self.steps:
                coarsest = TimeGrid.through(resolving_times(run.problem), self.steps)
            return self._from_grid(run, coarsest, paths)

        return on_fine_enough_grids(run, attempt)

    def _first_paths(self, needed: int) -> int:
        paths = needed
        if self.initial_paths:
            # A rare event needs its larger sample whatever was asked for.
            paths = max(self.initial_paths, needed) if needed > FEWEST_PATHS else self.initial_paths
        if SAMPLINGS[self.sampling].is_low_discrepancy:
            paths = 1 << (paths - 1).bit_length()
        return paths

    def _from_grid(self, run: Run, coarsest: TimeGrid, paths: int) -> Sample:
        sampling = SAMPLINGS[self.sampling]
        dynamics = with_fitted_controls(run.problem, self.dynamics(run.problem), sampling, run.stream)
        hierarchy = GridHierarchy(
            run.problem, dynamics, coarsest, self.refinement, self.coupling == "antithetic"
        )
        levels = MultilevelSum(BiasController(run, hierarchy, sampling, paths))
        levels.start_at(0, sampling)

        def add_level() -> None:
            if levels.finest + 1 == self.max_levels:
                raise RunError(
                    f"{self.method} reached max_levels = {self.max_levels} before its bias was known "
                    "to be within ε/2. Raise max_levels or refinement, or use a scheme of higher order."
                )
            levels.add_level()
            if not self.steps:
                levels.drop_costly_base()

        sample = levels.converge(self.depths, add_level)
        return replace(sample, settings=sample.settings | recorded(dynamics))
