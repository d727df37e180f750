"""The exponential midpoint rule, for du = (A u + b + N(u)) dt + C dW with a stiff A. Weak order 2.

The exact Gaussian transition is taken over two half steps, with N as a constant force. The force is N at the
middle of the step, where u is predicted by the first half step with N(u) (Hochbruck and Ostermann, 2010, give
the rule without noise). A linear subsystem that N does not act on is exact, however long the step. Noise that
depends on the state joins the force, and leaves weak order 1.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import sympy as sp

from vrcli.errors import ConfigError
from vrcli.kernels import Array
from vrcli.problem import Model, Problem
from vrcli.schemes.base import ROOT_STEP, STEP, Noise, Scheme, Step, dot, increments, midway
from vrcli.schemes.euler import fully_truncated
from vrcli.schemes.exact import gaussian_step
from vrcli.schemes.laws import GAUSSIAN, RESIDUAL, Law
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, substitute, substitute_all
from vrcli.symbolic.functions import ZERO, Expr, Symbol, internal, internals

_ROOT_HALF = fn.number(math.sqrt(0.5))


def linear_part(drift: Expr, states: tuple[Symbol, ...]) -> Expr:
    """Returns the terms of the drift that are free of the states, or a state times something that is."""
    if drift in states or not depends(drift, states):
        return drift
    if drift.is_Add:
        return sp.Add(*(linear_part(term, states) for term in drift.args))
    if drift.is_Mul:
        constant, rest = drift.as_independent(*states, as_Add=False)
        if not rest.is_Mul:
            return constant * linear_part(rest, states)
    return ZERO


def exponential_step(model: Model, law: Law) -> Step:
    states, (noise, driven) = model.states, increments(model, law)
    linear = [linear_part(drift, states) for drift in model.drift]
    if not any(depends(part, states) for part in linear):
        raise ConfigError(
            "the drift has no linear part for exponential to integrate", "Use linearly_implicit."
        )
    rests = [nonlinear_part(drift, states) for drift in model.drift]
    varying = [[entry if depends(entry, states) else ZERO for entry in row] for row in model.diffusion]
    shocks = [dot(row, driven) / ROOT_STEP for row in varying]
    forced = [i for i in range(len(states)) if rests[i] != 0 or shocks[i] != 0]
    forces = {i: internal("force", i) for i in forced}

    # Each force is a state that never moves, so that the transition says how the others respond to it.
    additive = [tuple(ZERO if depends(entry, states) else entry for entry in row) for row in model.diffusion]
    system = replace(
        model,
        states=(*states, *forces.values()),
        drift=(*(part + forces.get(i, ZERO) for i, part in enumerate(linear)), *(ZERO for _ in forces)),
        diffusion=(*additive, *((ZERO,) * model.drivers for _ in forces)),
    )
    half = gaussian_step(system, law, logarithmic=frozenset())
    further = [z for group in half.noise[1:] for z in group.symbols]
    bridges, later_further = internals("bridge", model.noises), internals("later", len(further))
    later_table = internals("later_table", len(half.table))
    halved = {STEP: STEP / 2, ROOT_STEP: ROOT_STEP * _ROOT_HALF}
    pairs = list(zip(noise.symbols, bridges, strict=True))
    first = halved | {y: _ROOT_HALF * (y + z) for y, z in pairs}
    second = halved | {y: _ROOT_HALF * (y - z) for y, z in pairs}
    second |= dict(zip((*further, *half.table), (*later_further, *later_table), strict=True))

    def half_step(updates: dict[Symbol, Expr]) -> dict[Symbol, Expr]:
        return dict(zip(states, substitute_all(half.updates[: len(states)], updates), strict=True))

    predicted = half_step(first | {forces[i]: rests[i] + shocks[i] for i in forced})
    force = {forces[i]: substitute(midway(rests[i]), predicted) + shocks[i] for i in forced}
    return Step(
        tuple(half_step(second | force | half_step(first | force)).values()),
        (noise, Noise(RESIDUAL, (*bridges, *further, *later_further))) if bridges else (noise,),
        table=(*half.table, *later_table),
        tabulate=functools.partial(_on_half_steps, half.tabulate) if half.tabulate else None,
        weak_order=1 if any(shock != 0 for shock in shocks) and model.has_continuous_coefficients else None,
    )


def nonlinear_part(drift: Expr, states: tuple[Symbol, ...]) -> Expr:
    """Returns the drift less its linear part, without a subtraction that a stiff rate would make inexact."""
    if linear_part(drift, states) == 0:
        return drift
    if drift.is_Add:
        return sp.Add(*(nonlinear_part(term, states) for term in drift.args))
    constant, rest = drift.as_independent(*states, as_Add=False)
    return constant * nonlinear_part(rest, states) if rest.is_Add else ZERO


def _on_half_steps(tabulate: Callable[[Problem, Array], Array], problem: Problem, times: Array) -> Array:
    halves = np.insert(times, range(1, len(times)), (times[:-1] + times[1:]) / 2)
    return tabulate(problem, halves).reshape(len(times) - 1, -1)


EXPONENTIAL = Scheme(
    "exponential",
    "The exact transition of the linear part and the midpoint rule on the rest, for stiff linear terms",
    GAUSSIAN,
    2,
    exponential_step,
    prepare=fully_truncated,
    has_regular_bias=False,
)
