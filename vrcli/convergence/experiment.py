"""An experiment is a config's problem under some schemes, checked before anything is simulated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from vrcli import limits
from vrcli.adaptation.context import RunContext
from vrcli.adaptation.lifetimes import with_lifetime
from vrcli.adaptation.pilots import stable_grid, with_scales
from vrcli.adaptation.retries import retrying_on_finer_grids
from vrcli.config.request import Request
from vrcli.convergence.levels import Level, LevelSampler
from vrcli.convergence.results import Convergence, SchemeResult
from vrcli.display.watcher import Watcher
from vrcli.errors import ConfigError, NonFiniteError, RunError, at, did_you_mean
from vrcli.kernels.streams import Stream
from vrcli.problem import Problem
from vrcli.problem.spec import canonical
from vrcli.schemes import SCHEMES
from vrcli.simulation.dynamics import Dynamics, discretise
from vrcli.simulation.grid import TimeGrid, resolving_times
from vrcli.simulation.workers import Workers


@dataclass(frozen=True)
class Sizes:
    """These are the refinements, the paths of each level and the coarsest steps, or None to be chosen."""

    levels: int | None = None
    paths: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        for option, value, least, most in (
            ("--levels", self.levels, limits.FEWEST_LEVELS, limits.LEVELS),
            ("--paths", self.paths, limits.FEWEST_LEVEL_PATHS, limits.LEVEL_PATHS),
            ("--steps", self.steps, 1, limits.STEPS >> limits.FEWEST_LEVELS),
        ):
            if value is not None and not least <= value <= most:
                raise _refusal(option, f"it must be within the limits of {least} and {most:,}, not {value:,}")


@dataclass(frozen=True, eq=False)
class Experiment:
    problem: Problem
    dynamics: Sequence[Dynamics]
    output: int
    sizes: Sizes
    seed: int
    warnings: Sequence[str]

    @classmethod
    def of(cls, request: Request, schemes: Sequence[str], output: str | None, sizes: Sizes) -> "Experiment":
        """Raises ConfigError for what cannot run. Without `schemes`, it takes the config's, or Euler's."""
        document, problem = request.document, replace(request.any_problem, wrt=())
        if problem.exercise:
            with document.locating(), at("exercise"):
                fix = "Remove it with --set exercise=null, to measure the payoff at the horizon."
                raise ConfigError("orders are measured without an exercise policy", fix)
        if schemes:
            dynamics = [_dynamics_of_option(problem, name) for name in dict.fromkeys(map(canonical, schemes))]
        else:
            with document.locating(), at("scheme"):
                dynamics = [_checked_dynamics(problem, str(document.data.get("scheme", "euler")))]
        outputs = [each.name for each in problem.model.outputs]
        if output is not None and output not in outputs:
            raise _refusal("--output", f"unknown output '{output}'", did_you_mean(output, outputs))
        warnings = (*document.warnings, *problem.warnings, *problem.timeline.warnings)
        return cls(problem, dynamics, outputs.index(output or outputs[0]), sizes, request.spec.seed, warnings)

    def run(self, workers: Workers | None, watcher: Watcher) -> Convergence:
        results = []
        for dynamics in self.dynamics:
            name = dynamics.scheme.name
            run = RunContext(
                self.problem, None, Stream("convergence").child(self.seed, name), workers=workers
            )
            try:
                results.append(self._measured(run, dynamics, watcher))
            except NonFiniteError as error:
                raise RunError(f"{name}: {error}") from None
        return Convergence(self.problem.model.outputs[self.output].name, results, self.warnings)

    def _measured(self, run: RunContext, dynamics: Dynamics, watcher: Watcher) -> SchemeResult:
        run, sizes = with_lifetime(run, dynamics), self.sizes
        if run.outputs.has_statistics:
            run = with_scales(run, dynamics)
        orders = (dynamics.weak_orders[row] for row in run.outputs.expectations_of(self.output))
        expected = min(orders, default=math.inf)

        def on(coarsest: TimeGrid) -> list[Level]:
            sampler = LevelSampler(run, dynamics, coarsest, self.output, sizes.levels, sizes.paths, watcher)
            return sampler.measured(sharpen_means=expected < math.inf)

        if sizes.steps:
            levels = on(TimeGrid.through(resolving_times(run.problem), sizes.steps))
        else:
            stable = stable_grid(run, dynamics)
            levels = retrying_on_finer_grids(lambda refinement: on(stable.refined(refinement)))
        return SchemeResult.of(dynamics, expected, levels)


def _dynamics_of_option(problem: Problem, name: str) -> Dynamics:
    try:
        return _checked_dynamics(problem, name)
    except ConfigError as error:
        raise _refusal(f"--scheme {name}", error.cause, error.fix) from None


def _checked_dynamics(problem: Problem, name: str) -> Dynamics:
    if (scheme := SCHEMES.get(canonical(name))) is None:
        raise ConfigError(f"unknown scheme '{name}'", did_you_mean(name, SCHEMES))
    dynamics = discretise(problem.model, scheme)
    scheme.check(problem, dynamics.step)
    return dynamics


def _refusal(option: str, cause: str, fix: str = "") -> ConfigError:
    error = ConfigError(cause, fix)
    error.location = option
    return error
