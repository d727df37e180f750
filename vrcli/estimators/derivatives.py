"""The derivatives of a method's answer are sampled on the scheme that it used, and from its coarsest grid."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.pilots import retrying_on_finer_grids, stable_grid
from vrcli.errors import NonFiniteError
from vrcli.estimators.run import Run
from vrcli.problem import Problem
from vrcli.schemes import SCHEMES, Scheme
from vrcli.schemes.selection import candidate_schemes
from vrcli.sensitivities.gradient import Discretisation, GradientSample
from vrcli.simulation.dynamics import Dynamics, discretise
from vrcli.simulation.grid import TimeGrid
from vrcli.smoothing import smoothed

if TYPE_CHECKING:
    from vrcli.estimators.base import Estimator
    from vrcli.estimators.stopping.given_stops import PolicyStops

# The grids start this many times coarser than the outputs' base, as the first two corrections end there.
_BELOW_THE_BASE = 4


def sample_derivatives(
    estimator: "Estimator", run: Run, result: Estimate, deadline: float = math.inf
) -> GradientSample:
    """Returns the finished sample of the derivatives of an answer."""
    run = run.phase("derivatives")
    discretisation = _discretisation(estimator, run, result)

    def sampled(chosen: Discretisation) -> GradientSample:
        sample = GradientSample(run, result, chosen, deadline)
        if not run.problem.exercise and (paths := getattr(estimator, "paths", None)):
            sample.grow_to(paths)
        else:
            sample.grow()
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
    return sample


def _stops(run: Run) -> "PolicyStops":
    from vrcli.estimators.stopping.given_stops import PolicyStops  # late, as the package is slow to import

    return PolicyStops(run.policies[-1])


def _discretisation(estimator: "Estimator", run: Run, result: Estimate) -> Discretisation:
    problem = run.problem
    if problem.exercise:
        rule = _stops(run)
        own, is_fixed = rule.policy.grid, result.bias is None
        steps = own.steps if is_fixed else math.ceil(own.steps / _BELOW_THE_BASE)
        return Discretisation(own.dynamics, TimeGrid.by_period(own.nodes, steps), is_fixed, rule)
    scheme = SCHEMES[result.settings.get("scheme") or estimator.scheme]
    if steps := estimator.fixed_steps or 0:
        return Discretisation(
            _smoothed(problem, estimator.dynamics(problem)), TimeGrid.of(problem, steps), is_fixed=True
        )
    dynamics = discretise(problem.model, _off_the_lattice(problem, scheme), bridge=True)
    grid = stable_grid(run, dynamics := _smoothed(problem, dynamics))
    while not dynamics.is_exact and _BELOW_THE_BASE * grid.steps < result.settings.get("coarsest_steps", 0):
        grid = grid.refined(2)
    return Discretisation(dynamics, grid)


def _smoothed(problem: Problem, dynamics: Dynamics) -> Dynamics:
    return dynamics if dynamics.smoothing else smoothed(problem, dynamics)


def _off_the_lattice(problem: Problem, scheme: Scheme) -> Scheme:
    """On a lattice a mean has kinks and jumps in the inputs, so a Gaussian scheme takes its place."""
    if scheme.law.is_gaussian:
        return scheme
    return next(each.scheme for each in candidate_schemes(problem) if each.scheme.law.is_gaussian)
