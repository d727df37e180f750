"""The exact transition, wherever it is Gaussian in u_i = x_i or log x_i: du = (A u + b) dt + C dW.

States that share no Brownian motion and no drift are independent blocks. Where a block has A = 0 and constant
b and C, its step is a formula in the increments. Any other block's mean and covariance are tabulated by step.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from vrcli.errors import ConfigError
from vrcli.kernels import Array
from vrcli.problem import TIME, Model, Problem
from vrcli.schemes.base import ROOT_STEP, STEP, Noise, Scheme, Step, dot, increments
from vrcli.schemes.laws import GAUSSIAN, RESIDUAL, Law
from vrcli.schemes.linear import LinearSystem
from vrcli.schemes.transitions import noise_factor
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import (
    contains,
    depends,
    derivative,
    nodes,
    simplified,
    substitute,
    substitute_all,
)
from vrcli.symbolic.functions import ONE, PERIOD_TIME, ZERO, Expr, Symbol, internal, internals


@dataclass(frozen=True)
class _Equation:
    """du = (Σ slopes_j u_j + offset) dt + Σ loadings_k dB_k."""

    slopes: dict[int, Expr]
    offset: Expr
    loadings: tuple[Expr, ...]

    @property
    def is_brownian(self) -> bool:
        return not self.slopes and not depends(sp.Tuple(self.offset, *self.loadings), [TIME, PERIOD_TIME])


@dataclass(frozen=True, eq=False)
class _Block:
    """`reach[i, j]` says whether u_j moves u_i, `noisy[i]` whether any noise does."""

    system: LinearSystem
    reach: np.ndarray
    noisy: np.ndarray

    def columns(self, problem: Problem, times: Array) -> Array:
        """Returns a row for each step: the entries of Φ − I in `reach`, then c, then the noise's factor F."""
        (moves, taken), size = self.system.transitions(problem, times), len(self.noisy)
        columns = [moves[..., :size][:, self.reach], moves[..., size]]
        if self.noisy.any():
            rows = moves[:, self.noisy]
            factor = noise_factor(rows[..., -size:][..., self.noisy], rows[..., size + 1 : -size])
            columns.append(factor.reshape(len(moves), -1))
        return np.hstack(columns).take(taken, axis=0)


def exact_step(model: Model, law: Law) -> Step:
    """Returns the exact step, or raises ConfigError if the transition is not Gaussian.

    A state with no drift or noise, such as a random parameter, counts as a parameter where it can.
    """
    rows = list(zip(model.states, model.drift, model.diffusion, strict=True))
    moving = [(x, drift, row) for x, drift, row in rows if drift != 0 or any(c != 0 for c in row)]
    constants = set(model.states) - {x for x, _, _ in moving}
    if moving and depends(sp.Tuple(*model.coefficients), constants):
        states, drift, diffusion = zip(*moving, strict=True)
        with contextlib.suppress(ConfigError):
            step = _exact_step(replace(model, states=states, drift=drift, diffusion=diffusion), law)
            # A table is the same for all paths, and so cannot depend on these states.
            if not step.table:
                updates = dict(zip(states, step.updates, strict=True))
                return replace(step, updates=tuple(updates.get(x, x) for x in model.states))
    return _exact_step(model, law)


def _exact_step(model: Model, law: Law) -> Step:
    logarithmic = frozenset(x for i, x in enumerate(model.states) if _is_logarithmic(model, i))
    return replace(gaussian_step(model, law, logarithmic), exact_means=model.states)


def gaussian_step(model: Model, law: Law, logarithmic: frozenset[Symbol]) -> Step:
    """Returns the exact step of a model that is linear in log x for the `logarithmic` states, else in x."""
    equations = [_equation(model, i, logarithmic) for i in range(len(model.states))]
    coordinates = [fn.log(fn.absolute(x)) if x in logarithmic else x for x in model.states]
    loadings = [_on_independent_motions(model, equation) for equation in equations]
    noise, driven = increments(model, law)
    table: list[Symbol] = []
    further: list[Symbol] = []
    changes: dict[int, Expr] = {}
    blocks = []

    def tabulated(factor: Expr) -> Expr:
        table.append(internal("exact", len(table)))
        return table[-1] * factor

    for states, motions in _independent_parts(equations, loadings):
        if all(equations[i].is_brownian for i in states):
            for i in states:
                changes[i] = equations[i].offset * STEP + ROOT_STEP * dot(equations[i].loadings, driven)
            continue
        blocks.append(block := _block(equations, loadings, states, motions))
        extra = internals(f"z{len(blocks)}", max(int(block.noisy.sum()) - len(motions), 0))
        further += extra
        gaussians = [*(noise.symbols[w] for w in motions), *extra]
        means = [[tabulated(coordinates[j]) for j in np.compress(row, states)] for row in block.reach]
        offsets = [tabulated(ONE) for _ in states]
        for i, mean, offset, noisy in zip(states, means, offsets, block.noisy, strict=True):
            changes[i] = sp.Add(*mean, offset, *(tabulated(y) for y in gaussians if noisy))

    return Step(
        tuple(
            x * fn.exp(changes[i]) if x in logarithmic else x + changes[i] for i, x in enumerate(model.states)
        ),
        (noise, Noise(RESIDUAL, tuple(further))) if further else (noise,),
        tuple(table),
        functools.partial(_tabulate, tuple(blocks)) if blocks else None,
        tuple(x for x in model.states if x in logarithmic),
    )


def _tabulate(blocks: Sequence[_Block], problem: Problem, times: Array) -> Array:
    return np.hstack([block.columns(problem, times) for block in blocks])


def _is_logarithmic(model: Model, state: int) -> bool:
    """A state without noise could be either, and is linear if it and the drifts that use it can be."""
    x, drift, row = model.states[state], model.drift[state], model.diffusion[state]
    if any(c != 0 for c in row) or drift == 0:
        return depends(sp.Tuple(*row), model.states)
    used = any(depends(other, [x]) for i, other in enumerate(model.drift) if i != state)
    if used and not any(depends(simplified(derivative(other, x)), model.states) for other in model.drift):
        return False
    growth = simplified(substitute(drift, {fn.maximum(x, ZERO): x}) / x)
    return not depends(simplified(x * derivative(growth, x)), model.states)


def _equation(model: Model, state: int, logarithmic: frozenset[Symbol]) -> _Equation:
    x = model.states[state]
    # A geometric state keeps its sign, so `nonnegative` changes nothing for it.
    positive = {fn.maximum(y, ZERO): y for y in model.nonnegative if y in logarithmic}
    drift, *row = substitute_all((model.drift[state], *model.diffusion[state]), positive)

    def refusal(reason: str) -> ConfigError:
        cause = f"the transition law of {x} is not Gaussian in {x} or in log {x}: {reason}"
        return ConfigError(cause, "Use euler, or another scheme that takes steps.")

    if x in logarithmic:
        drift, *row = (c if c is ZERO else _cancelled(c / x, model) for c in (drift, *row))
        if depends(sp.Tuple(*row), model.states):
            raise refusal(f"its noise is neither free of the state nor proportional to {x}")
        own = {k: c for k, c in enumerate(row) if c != 0}
        drift -= model.covariation(own, own) / 2
    slopes = {}
    for j, slope in model.gradient(drift).items():
        y = model.states[j]
        slope = _cancelled(slope * y if y in logarithmic else slope, model)
        if depends(slope, model.states) or contains(drift, fn.DISCONTINUITIES + fn.KINKS, [y]):
            what = f"its drift over {x}" if x in logarithmic else "its drift"
            raise refusal(f"{what} is not linear in {'log ' * (y in logarithmic)}{y}")
        if slope != 0:
            slopes[j] = slope
    offset = substitute(drift, {y: ONE if y in logarithmic else ZERO for y in model.states})
    return _Equation(slopes, offset, tuple(row))


def _cancelled(expr: Expr, model: Model) -> Expr:
    """Returns the expression multiplied out, except for its functions of time.

    Writing t² − 16t + 64 for (t − 8)² would ruin a narrow pulse.
    """
    kept = [
        node
        for node in nodes(expr)
        if (node.is_Pow or node.is_Function)
        and depends(node, [TIME, PERIOD_TIME])
        and not depends(node, model.states)
    ]
    names = dict(zip(kept, internals("kept", len(kept)), strict=True))
    return substitute(simplified(substitute(expr, names)), {name: node for node, name in names.items()})


def _on_independent_motions(model: Model, equation: _Equation) -> list[Expr]:
    present = [(c, model.factor[k]) for k, c in enumerate(equation.loadings) if c != 0]
    return [sp.Add(*(c * row[w] for c, row in present if row[w] != 0)) for w in range(model.noises)]


def _independent_parts(
    equations: Sequence[_Equation], loadings: Sequence[Sequence[Expr]]
) -> Iterator[tuple[list[int], list[int]]]:
    """Yields the states and the independent Brownian motions of each block."""
    loaded = np.array([[c != 0 for c in row] for row in loadings], float)
    linked = loaded @ loaded.T + np.eye(len(equations))
    for i, equation in enumerate(equations):
        linked[i, list(equation.slopes)] = linked[list(equation.slopes), i] = 1
    for members in np.unique(_closure(linked > 0), axis=0)[::-1]:
        yield np.flatnonzero(members).tolist(), np.flatnonzero(loaded[members].any(axis=0)).tolist()


def _block(
    equations: Sequence[_Equation], loadings: Sequence[Sequence[Expr]], states: list[int], motions: list[int]
) -> _Block:
    rows = tuple(
        (
            *(equations[i].slopes.get(j, ZERO) for j in states),
            equations[i].offset,
            *(loadings[i][w] for w in motions),
        )
        for i in states
    )
    present = np.array([[c != 0 for c in row] for row in rows])
    reach, driven = _closure(present[:, : len(states)]), present[:, len(states) + 1 :].any(axis=1)
    return _Block(LinearSystem(rows), reach, driven | (reach @ driven))


def _closure(linked: np.ndarray) -> np.ndarray:
    """Returns the transitive closure of a boolean matrix."""
    while ((wider := linked | (linked @ linked.astype(float) > 0)) != linked).any():
        linked = wider
    return linked


EXACT = Scheme(
    "exact", "The exact transition, where it is Gaussian in x or log x", GAUSSIAN, math.inf, exact_step
)
