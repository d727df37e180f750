"""The derivatives of a method's answer are sampled on the scheme that it used, and from its coarsest grid."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.pilots import stable_grid
from vrcli.adaptation.retries import retrying_on_finer_grids
from vrcli.errors import ConfigError, NonFiniteError
from vrcli.estimators.run import Run
from vrcli.meter import Meter
from vrcli.problem import Problem
from vrcli.schemes import SCHEMES, Scheme
from vrcli.schemes.selection import candidate_schemes
from vrcli.sensitivities.growth import Growth
from vrcli.sensitivities.plan import GradientPlan
from vrcli.sensitivities.sample import Discretisation, GradientSample
from vrcli.simulation.dynamics import Dynamics, discretise
from vrcli.simulation.grid import TimeGrid
from vrcli.smoothing import smoothed
from vrcli.smoothing.kinds import CONDITIONING, CONTROLS, PREINTEGRATION

if TYPE_CHECKING:
    from vrcli.estimators.stopping.given_stops import PolicyStops

# The grids start this many times coarser than the outputs' base, as the first two corrections end there.
_BELOW_THE_BASE = 4


class GivenSizes(NamedTuple):
    """These are the sizes that the user has given a method of one grid. They hold for derivatives too."""

    steps: int | None = None
    paths: int | None = None


def sample_derivatives(run: Run, result: Estimate, given: GivenSizes, deadline: float) -> GradientPlan:
    """Samples the derivatives of an answer to a prepared run, and returns the plan that repeats them."""
    run = run.phase("derivatives")
    discretisation = _with_exercise(run, result) if run.problem.exercise else _plain(run, result, given.steps)

    def sampled(chosen: Discretisation) -> GradientSample:
        meter = Meter()
        sample = GradientSample(run, result, chosen)
        if given.paths:
            Growth(sample, meter, deadline).to_size(given.paths)
        else:
            Growth(sample, meter, deadline).to_aims()
        return sample

    def by_differences(refinement: int) -> GradientSample:
        grid = discretisation.coarsest.refined(1 if discretisation.is_fixed else refinement)
        return sampled(replace(discretisation, coarsest=grid, is_pathwise=False))

    try:
        sample = sampled(discretisation)
    except NonFiniteError:
        sample = retrying_on_finer_grids(by_differences)
    if run.problem.exercise:
        # A policy that falls short of the best by the duality gap has derivatives that are off as well.
        loss = max(result.details.get("gap") or 0.0, result.stderr)
        sample.allow_for(_stops(run).worse_by(loss, run.stream.child("margin")))
    return GradientPlan.of(sample)


def _stops(run: Run) -> "PolicyStops":
    # Imported here, as the methods for `exercise` take long to load.
    from vrcli.estimators.stopping.given_stops import PolicyStops

    return PolicyStops(run.fitted["policy"])


def _with_exercise(run: Run, result: Estimate) -> Discretisation:
    rule = _stops(run)
    own, is_fixed = rule.policy.grid, result.bias is None
    steps = own.steps if is_fixed else math.ceil(own.steps / _BELOW_THE_BASE)
    return Discretisation(own.dynamics, TimeGrid.by_period(own.nodes, steps), is_fixed, rule)


def _plain(run: Run, result: Estimate, steps: int | None) -> Discretisation:
    problem = run.problem
    assert run.dynamics
    if steps:
        return Discretisation(
            _smoothed(problem, run.dynamics, result), TimeGrid.of(problem, steps), is_fixed=True
        )
    if tilt := run.fitted.get("tilt"):
        return Discretisation(tilt.dynamics, tilt.grid, tilt=tilt.mixture)
    if result.settings.get("rare_event") == "multilevel_splitting":
        run.warn(
            "the derivatives are sampled without splitting, so they may miss the rare event and their "
            "intervals may be too narrow; take differences of estimates instead"
        )
    scheme = SCHEMES.get(result.settings.get("scheme", ""), run.dynamics.scheme)
    dynamics = _smoothed(problem, discretise(problem.model, _off_the_lattice(problem, scheme), True), result)
    grid = stable_grid(run, dynamics)
    fewest = max(result.settings.get("coarsest_steps", 0), run.fitted.get("trusted_steps", 0))
    while not dynamics.is_exact and _BELOW_THE_BASE * grid.steps < fewest:
        grid = grid.refined(2)
    return Discretisation(dynamics, grid)


def _smoothed(problem: Problem, dynamics: Dynamics, result: Estimate) -> Dynamics:
    """Returns the dynamics as the outputs smoothed them, if they integrated, or else as far as possible."""
    if dynamics.smoothing:
        return dynamics
    kinds = tuple(kind for kind in result.settings.get("smoothing", "").split(", ") if kind not in CONTROLS)
    if {CONDITIONING, PREINTEGRATION}.intersection(kinds):
        with suppress(ConfigError):
            return smoothed(problem, dynamics, kinds)
    return smoothed(problem, dynamics)


def _off_the_lattice(problem: Problem, scheme: Scheme) -> Scheme:
    """Returns a Gaussian scheme, since on a lattice a mean has kinks and jumps in the inputs."""
    if scheme.law.is_gaussian:
        return scheme
    return next(each.scheme for each in candidate_schemes(problem) if each.scheme.law.is_gaussian)
