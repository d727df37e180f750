"""A drift is stiff if it decays much faster than the horizon is long, which limits explicit steps."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.problem.steepness import steepness
from vrcli.schemes.base import Step
from vrcli.symbolic.algebra import depends, evaluate
from vrcli.symbolic.functions import PERIOD_TIME, TIME, Expr, Symbol

# The Jacobian is also taken as far from the start as the noise reaches in this share of the horizon.
_SHARE_OF_HORIZON = 1 / 32
# A step may last this many times the reciprocal of a factor's rate. Its first two refinements, which are
# always measured, then reach one, and from there on the corrections fall.
_LONGEST_STEP = 4
# On σ = 1.5 + tanh(kx)/2, a splitting has the same wrong mean on all grids of up to 1/16 of the steepness in
# steps. Below this steepness, that ends within three halvings of the coarsest stable grid.
_STEEP = 128
# A rate that varies in time is read at this many equally spaced times.
_TESTED_TIMES = 9


def jacobian_at(point: Mapping[Symbol, float], gradients: Sequence[Mapping[int, Expr]]) -> Array:
    """Returns the square matrix whose rows are these gradients, each given by its entries that are not 0."""
    jacobian = np.zeros((len(gradients), len(gradients)))
    for i, row in enumerate(gradients):
        jacobian[i, list(row)] = [evaluate(slope, point) for slope in row.values()]
    return jacobian


def stiffness(problem: Problem, drift: Sequence[Expr]) -> float:
    """Returns the horizon times the fastest rate of decay of this part of the drift, near the start.

    That is about the number of steps that an explicit scheme needs to be stable. The rate is taken from the
    Jacobian at the start, at twice the start, and to either side of the start along the noise.
    """
    model, root_time = problem.model, math.sqrt(problem.horizon * _SHARE_OF_HORIZON)
    start = problem.start | {TIME: problem.horizon / 2, PERIOD_TIME: problem.horizon / 2}
    origin = np.array([start[x] for x in model.states])
    reach = root_time * np.array([math.hypot(*(evaluate(c, start) for c in row)) for row in model.diffusion])
    slopes, fastest = [model.gradient(component) for component in drift], 0.0
    for place in (origin, 2 * origin, origin + reach, origin - reach):
        point = start | dict(zip(model.states, place.tolist(), strict=True))
        jacobian = jacobian_at(point, slopes)
        if np.isfinite(jacobian).all():
            fastest = max(fastest, -np.linalg.eigvals(jacobian).real.min())
    return fastest * problem.horizon


@derived
def has_steep_noise(problem: Problem) -> bool:
    """Returns whether the derivatives of the noise change so fast that steps which use them go wrong."""
    steps = steepness(problem.model, problem.start)
    # A stiff drift has finer grids from the start. The half is chosen, not tuned.
    return steps > _STEEP and steps > _STEEP * stiffness(problem, problem.model.drift) / 2


def steps_for_factors(problem: Problem, step: Step) -> int:
    """Returns a power of two of equal steps from which on a grid resolves the step's `factor_rates`.

    If a factor reverts at a rate k and kh ≫ 1, the ends of the steps explain only the share 2/kh of the
    variance of its integral. All such grids lose nearly the whole, so their corrections hide the bias.
    """
    start = problem.start
    rates = (
        evaluate(rate, start | {TIME: t, PERIOD_TIME: t})
        for rate in step.factor_rates
        for t in np.linspace(0, problem.horizon, _TESTED_TIMES if depends(rate, [TIME, PERIOD_TIME]) else 1)
    )
    steps = max(filter(math.isfinite, rates), default=0.0) * problem.horizon / _LONGEST_STEP
    return 1 << math.ceil(math.log2(max(steps, 1)))
