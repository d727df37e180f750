"""The splitting of Ninomiya and Victoir (2008). Weak order 2.

In Stratonovich form, dX = V₀ dt + Σ V_k ∘ dW_k. A step follows the flow of V₀ for h/2, that of each V_k for
ΔW_k, and that of V₀ again. If the V_k do not commute, a coin reverses their order. Exact flows do not depend
on the coordinates, so proportional noise is in effect stepped in log x, and such a state keeps its sign.
"""

import itertools
from dataclasses import replace

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.problem import TIME, Model
from vrcli.schemes.base import ROOT_STEP, STEP, Noise, Scheme, Step, dot, increments
from vrcli.schemes.flows import Field, Integrator, exact_flow, flow, midpoint, runge_kutta
from vrcli.schemes.laws import AREA, GAUSSIAN, Law
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import (
    depends,
    derivative,
    extent,
    is_zero,
    simplified,
    substitute,
    substitute_all,
)
from vrcli.symbolic.functions import HALF, ZERO, Expr, Symbol, internal

_COIN = internal("coin")
# Flows nest in one another, and Python's stack must hold the nesting when the step is compiled.
_DEEPEST = 120


def splitting_step(model: Model, law: Law) -> Step:
    _refuse_boundaries(model)
    noise, driven = increments(model, law)
    now: dict[Symbol, Expr] = {x: x for x in model.states}

    def follow(field: Field, time: Expr, otherwise: Integrator, clock: Expr) -> None:
        moved = flow(field, time, otherwise)
        now.update(zip(moved, substitute_all(moved.values(), now | {TIME: TIME + clock}), strict=True))
        if max(extent(value)[1] for value in now.values()) > _DEEPEST:
            raise ConfigError(
                "the noises have too many flows in a row to compile", "Use gaussian_taylor2 or euler."
            )

    drift = _stratonovich_drift(model)
    fields = _noise_fields(model)
    commute = all(_commute(*pair) for pair in itertools.combinations(fields, 2))
    if commute:
        turns = list(zip(fields, driven, strict=True))
    else:
        columns = zip(*model.factor, strict=True)
        fields = [_field(model, [dot(row, column) for row in model.diffusion]) for column in columns]
        *outer, middle = zip(fields, noise.symbols, strict=True)
        heads, tails = (1 + _COIN) / 2, (1 - _COIN) / 2
        turns = [*((v, heads * y) for v, y in outer), middle, *((v, tails * y) for v, y in outer[::-1])]

    follow(drift, STEP / 2, midpoint, clock=STEP / 4)
    for field, y in turns:
        follow(field, ROOT_STEP * y, runge_kutta, clock=STEP / 2)
    follow(drift, STEP / 2, midpoint, clock=3 * STEP / 4)
    groups = (noise,) if commute else (noise, Noise(AREA, (_COIN,)))
    return Step(tuple(now.values()), groups, differentiates_noise=True)


def has_exact_noise_flows(model: Model) -> bool:
    """Returns whether the flow along each Brownian motion in the equations has a closed form."""
    return all(exact_flow(field, x, ROOT_STEP) is not None for field in _noise_fields(model) for x in field)


def has_exact_drift_flow(model: Model) -> bool:
    """Returns whether the flow of the Stratonovich drift has a closed form."""
    drift = _stratonovich_drift(model)
    return all(exact_flow(drift, x, STEP) is not None for x in drift)


def _noise_fields(model: Model) -> list[Field]:
    return [_field(model, [row[k] for row in model.diffusion]) for k in range(model.drivers)]


def _field(model: Model, components: list[Expr]) -> Field:
    return {x: component for x, component in zip(model.states, components, strict=True) if component != 0}


def _stratonovich_drift(model: Model) -> Field:
    components = []
    for drift, row in zip(model.drift, model.diffusion, strict=True):
        corrections = (model.covariation(model.loadings(entry), {k: HALF}) for k, entry in enumerate(row))
        components.append(drift - simplified(sp.Add(*corrections)))
    return _field(model, components)


def _commute(first: Field, second: Field) -> bool:
    def along(field: Field, expr: Expr) -> Expr:
        return sp.Add(*(component * derivative(expr, x) for x, component in field.items()))

    brackets = (along(first, second.get(x, ZERO)) - along(second, first.get(x, ZERO)) for x in first | second)
    return all(map(is_zero, brackets))


def _refuse_boundaries(model: Model) -> None:
    """A flow cannot pass through an edge, so a state must not get there."""
    for x in model.bounded_states:
        i = model.states.index(x)
        if any(depends(simplified(entry / x), [x]) for entry in model.diffusion[i]):
            cause = f"splitting does not apply: the noise of the bounded {x} is not proportional to it"
            raise ConfigError(cause, "Use squared_gaussian or quadratic_exponential.")


def _with_needed_floors(model: Model) -> Model:
    """A state whose drift and noise are both multiples of it keeps its sign with no help."""

    def keeps_sign(x: Symbol) -> bool:
        i = model.states.index(x)
        coefficients = (model.drift[i], *model.diffusion[i])
        is_polynomial = all(c.is_polynomial(x) for c in coefficients)
        return is_polynomial and all(substitute(c, {x: ZERO}) == 0 for c in coefficients)

    floors = {x: fn.maximum(x, ZERO) for x in model.nonnegative if not keeps_sign(x)}
    floors |= {floored: floored for floored in floors.values()}
    return replace(model, drift=substitute_all(model.drift, floors))


SPLITTING = Scheme(
    "splitting",
    "Second-order splitting into flows, which are exact where they are known",
    GAUSSIAN,
    2,
    splitting_step,
    prepare=_with_needed_floors,
    gains_from_antithetic_coupling=True,
    is_stratonovich=True,
)
