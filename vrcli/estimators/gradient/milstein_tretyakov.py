"""The method `milstein_tretyakov` reduces the variance with a regression of the value or its gradient."""

from typing import Annotated, Literal

from pydantic import Field

from vrcli.errors import ConfigError, NonFiniteError, RunError, at
from vrcli.estimators.control.fitted import Fitted
from vrcli.estimators.gradient import malliavin
from vrcli.estimators.gradient.bases import differentiable
from vrcli.estimators.gradient.conditions import require_pathwise, require_regular_diffusion
from vrcli.estimators.gradient.reduced import Reduced
from vrcli.estimators.gradient.schedule import Schedule, ScheduledDesign, most_fits
from vrcli.estimators.gradient.targets import targets_of
from vrcli.estimators.gradient.training import standardise, train
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.single_grid import Prepared
from vrcli.kernels.streams import Stream
from vrcli.problem import Problem
from vrcli.problem.sizes import Number, Steps
from vrcli.problem.spec import Canonical
from vrcli.regression.design import Design
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Sampler


@register("milstein_tretyakov")
class MilsteinTretyakov(Fitted):
    """Control variates or importance sampling from a regression of the value or its gradient.

    Milstein and Tretyakov (2009): the variance vanishes where σᵀ∇u + uμ + F = 0 (2.13), for a change of drift
    μ and a control variate ∫F dW. Unbiased for the discretised problem, whatever the fit. The standard error
    is of order 1/√(M·M_r) + (h^(p/2) + the basis's error)/√M at weak order p (4.17). A step costs one
    gradient of the basis.
    """

    variate: Annotated[Literal["control", "importance", "combined"], Canonical] = "control"
    gradient: Annotated[Literal["value", "pathwise", "malliavin"], Canonical] = "value"
    """Differentiate the fitted value (section 3.2), or fit pathwise (3.3) or Malliavin (3.4) gradients."""
    start: Annotated[Number, Field(ge=0)] = 0
    """The time T₀ before which paths are left alone."""
    refit_every: Steps = 1
    """The steps ϰ for which one fit, and one expansion of it, serves."""
    training_steps: Steps | None = None
    """A coarser grid for the training paths. Fits are interpolated linearly in time."""

    def check(self, problem: Problem, epsilon: float | None) -> None:
        super().check(problem, epsilon)
        if self.start >= problem.horizon:
            cause = f"the variate would start at {self.start:g}, and the horizon is {problem.horizon:g}"
            raise ConfigError(cause, "Give a time before the horizon.", ("start",))
        with at("gradient"):
            if self.gradient == "pathwise":
                require_pathwise(problem.model, "`gradient: value`")
            elif self.gradient == "malliavin":
                require_regular_diffusion(problem, "`gradient: value`")
                if problem.model.path_states:
                    cause = "a path functional has no noise of its own, so the diffusion is singular"
                    raise ConfigError(cause, "Use `gradient: value`.")
                if problem.model.events:
                    raise ConfigError(
                        "Malliavin weights do not pass through events", "Use `gradient: value`."
                    )
                malliavin.score(problem, self.dynamics(problem))

    def training_floats(self, dynamics: Dynamics, steps: int, paths: int, functions: int) -> float:
        fits = min(self.training_steps or steps, steps, most_fits(functions))
        return super().training_floats(dynamics, fits, paths, functions)

    def prepare(self, run: Run, chain: Chain) -> Prepared:
        candidates = self.basis.candidates(run.problem)
        if self.basis.kind == "auto" and self.gradient == "value":
            candidates = differentiable(run.problem.model, candidates)
        schedule = Schedule.planned(
            chain,
            training_steps=self.training_steps or chain.steps,
            start=self.start,
            refit_every=self.refit_every,
            functions=len(candidates[-1]),
            fits_at_horizon=self.gradient != "malliavin",
        )
        try:
            standardisation = standardise(schedule, run.stream.child("place"))
            designs: list[Design] = [
                ScheduledDesign(schedule.fit_chain, functions, standardisation, schedule)
                for functions in candidates
            ]
            if self.training_paths and len(designs) == 1:
                design, paths = designs[0], self.training_paths
                sampler = self.fit(design, run.stream.child("train"), paths)
            else:
                design, sampler, paths = self._choose(run, designs)
        except NonFiniteError as error:
            if schedule.training.steps >= chain.steps:
                raise
            raise RunError(f"with `training_steps` at {schedule.training.steps}, {error}") from None
        settings = {
            "variate": self.variate,
            "gradient": self.gradient,
            "training_paths": paths,
            "training_steps": schedule.training.steps,
            "basis_size": design.size,
            "fits": len(schedule.fit_steps) - schedule.first_fit,
        }
        return Prepared(sampler, settings)

    def fit(self, design: Design, stream: Stream, paths: int) -> Sampler:
        assert isinstance(design, ScheduledDesign)
        problem, dynamics = design.chain.problem, design.chain.dynamics
        score = malliavin.score(problem, dynamics) if self.gradient == "malliavin" else ()
        targets = targets_of(
            dynamics, gradient=self.gradient, with_value=self.variate != "control", score=score
        )
        fit = train(design, targets, stream, paths)
        return Reduced(design, targets, fit, self.variate, lazy=self.sampling == "random")
