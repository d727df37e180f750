"""The direction of preintegration is a vector of motions times a function of time."""

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp

from vrcli.problem import HORIZON, TIME, Problem
from vrcli.schemes import STEP
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import evaluate, variables
from vrcli.symbolic.functions import PERIOD_TIME, Expr, Symbol

# Any direction is sound, so it is rounded to this many decimals, and nearby problems share their kernels.
_DECIMALS = 2


def across_motions(problem: Problem, dynamics: Dynamics, noise: Sequence[Symbol]) -> dict[Symbol, Expr]:
    """Returns the unit vector along the summed initial volatilities of the states in the payoff."""
    model, start = dynamics.model, problem.start | {PERIOD_TIME: 0.0}
    factor = np.array([[evaluate(entry, start) for entry in row] for row in model.factor])
    total = np.zeros(model.noises)
    for x, row in zip(model.states, model.diffusion, strict=True):
        if x in variables(model.rewards):
            scale = start[x] if x in dynamics.step.logarithmic and start[x] else 1.0
            total += np.array([evaluate(entry, start) for entry in row]) @ factor / scale
    vector = total[[dynamics.increments.symbols.index(y) for y in noise]]
    if not (np.isfinite(vector).all() and vector.any()):
        vector = np.ones(len(noise))
    rounded = np.round(vector / np.linalg.norm(vector), _DECIMALS)
    return {y: fn.number(entry) for y, entry in zip(noise, rounded, strict=True) if entry}


def horizon_of(problem: Problem) -> Expr:
    """Returns T, as a symbol if it is a parameter."""
    return HORIZON if HORIZON in problem.model.parameters else fn.number(problem.horizon)


def in_time(problem: Problem, sees_path: bool) -> Expr:
    """Returns a weight w ≥ 0 with ∫w² dt = 1, which gives W(T) or the first principal component of W."""
    horizon = horizon_of(problem)
    if not sees_path:
        return 1 / fn.sqrt(horizon)
    angle = fn.number(math.pi / 2) * (TIME + STEP / 2) / horizon
    return fn.sqrt(sp.Integer(2) / horizon) * fn.absolute(fn.cos(angle))
