"""The sample of an answer's derivatives is a multilevel sum on Sobol points of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from vrcli.adaptation.bias import FEWEST_CORRECTIONS
from vrcli.adaptation.context import RunContext
from vrcli.adaptation.estimate import Estimate
from vrcli.kernels import Array
from vrcli.sensitivities.chain_rule import needed_derivatives
from vrcli.sensitivities.continuity import Continuity
from vrcli.sensitivities.exercise import StoppingRule
from vrcli.sensitivities.first_steps import first_stencils
from vrcli.sensitivities.noise import Tilt
from vrcli.sensitivities.reading import Reading, is_trusted
from vrcli.sensitivities.recipe import Recipe
from vrcli.sensitivities.terms import Differentiated, Term
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid

FIRST_PATHS, FIRST_CORRECTION_PATHS = 2048, 1024
"""The base and each correction start with this many paths."""


@dataclass(frozen=True)
class Discretisation:
    """The grids start at `coarsest`. With `is_fixed`, the derivatives are those of the outputs on that grid.

    `rule` is for `exercise`, and `tilt` for a rare event. Unless `is_pathwise`, every derivative is a
    difference.
    """

    dynamics: Dynamics
    coarsest: TimeGrid
    is_fixed: bool = False
    rule: StoppingRule | None = None
    tilt: Tilt | None = None
    is_pathwise: bool = True


class GradientSample:
    """`terms` are the base and the corrections. `may_move` says which derivatives are not plainly zero."""

    def __init__(self, run: RunContext, result: Estimate, discretisation: Discretisation) -> None:
        self.run, self.result, self.discretisation = run, result, discretisation
        self.further_bias: Array | float = 0.0
        self.is_cut_short = False
        derivatives = needed_derivatives(run.problem)
        names = tuple(dict.fromkeys(name for each in derivatives for name in each))
        continuity = Continuity(self._chain(0), discretisation.tilt)
        moving = continuity.moving(names)
        self.may_move = np.array([moving.issuperset(each) for each in derivatives])
        pathwise = continuity.pathwise(names) if discretisation.is_pathwise else frozenset()
        self.recipe = Recipe(derivatives, pathwise, {})
        self.restart(pathwise)

    def restart(self, pathwise: frozenset[str]) -> None:
        """Takes a first sample, in which only these inputs are pathwise."""
        recipe = replace(self.recipe, pathwise=pathwise)
        names = dict.fromkeys(name for each in recipe.derivatives for name in recipe.differenced(each))
        stencils = first_stencils(
            list(names), self._chain(0), self.discretisation.tilt, self.run.stream.child("steps")
        )
        self.recipe = replace(recipe, stencils=stencils)
        self.terms = [self._term(0)]
        if self.discretisation.is_fixed or self.discretisation.dynamics.is_exact:
            return
        while len(self.terms) <= FEWEST_CORRECTIONS or not is_trusted(self.terms[-1].finest.times):
            self.add_level()

    def shorten(self, steps: Mapping[str, float]) -> None:
        """Takes a first sample again, with these steps in some differences."""
        self.recipe = self.recipe.with_steps(steps, self._chain(0))
        self.terms = [self._term(level) for level in range(len(self.terms))]

    def add_level(self) -> None:
        self.terms.append(self._term(len(self.terms)))

    def allow_for(self, other: StoppingRule) -> None:
        """Adds to the bias what the derivatives change by under another stopping rule."""
        base = self.terms[0]
        sampler = Differentiated(base.sampler.chains * 2, self.recipe, (*base.sampler.rules, other))
        paths = max(base.paths // 4, FIRST_PATHS)
        change = Term(sampler, self.run.stream.child("rule"), paths, self.run.workers)
        self.further_bias = abs(change.means[0].mean(axis=-1))

    def read(self) -> Reading:
        return Reading(self.terms, self.may_move)

    @property
    def tolerances(self) -> Array:
        """ε for each output, or where there is none the output's own error."""
        if self.run.epsilon is not None:
            return self.run.tolerances
        return np.array([output.rmse or np.inf for output in self.result.outputs.values()])

    def _chain(self, level: int) -> Chain:
        dynamics, coarsest = self.discretisation.dynamics, self.discretisation.coarsest
        return Chain(self.run.problem, dynamics, coarsest.refined(2**level).times)

    def _term(self, level: int) -> Term:
        chains, rule = tuple(map(self._chain, range(max(level - 1, 0), level + 1))), self.discretisation.rule
        sampler = Differentiated(
            chains, self.recipe, (rule,) * len(chains) if rule else (), self.discretisation.tilt
        )
        paths = FIRST_CORRECTION_PATHS if level else FIRST_PATHS
        return Term(sampler, self.run.stream.child("level", level), paths, self.run.workers)
