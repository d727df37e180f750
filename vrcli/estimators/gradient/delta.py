import itertools
import math
from dataclasses import replace
from typing import Annotated, Literal

import sympy as sp

from vrcli.errors import ConfigError, at, did_you_mean
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.gradient import malliavin, variations
from vrcli.estimators.gradient.variations import along, can_blow_up, slope, without_noise
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.single_grid import Prepared, SingleGrid
from vrcli.meter import derived
from vrcli.problem import HORIZON, TIME, Problem
from vrcli.problem.spec import Canonical
from vrcli.schemes import STEP
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import LOG_DISCOUNT, Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, nodes
from vrcli.symbolic.functions import ZERO, Expr, Symbol, internal
from vrcli.symbolic.syntax import normalise

_WEIGHT, _REST = internal("malliavin_weight"), internal("malliavin_rest")
_OWN_REFERENCE = (
    "this estimates a derivative, so its `reference` must be the derivative's; if the study's is the price, "
    "give this estimator its own, or `reference: null`"
)


@register("delta")
class Delta(SingleGrid):
    """The derivative of the value in one initial state, pathwise or by Malliavin weights.

    Milstein and Tretyakov: (2.20) is E[∇value·δX_T] and (3.21) is E[value ∫ (σ⁻¹δX)ᵀdW]/T, where δX follows
    the derivative of the scheme's own step. The first has the scheme's weak order. The second has order 1,
    and no bias on an exact scheme. Either costs about two plain paths.
    """

    wrt: str | None = None
    """The state, such as S or X[2]. It may be left out where there is only one."""
    via: Annotated[Literal["pathwise", "malliavin"], Canonical] = "pathwise"

    def check(self, problem: Problem, epsilon: float | None) -> None:
        if not problem.exercise:
            with at("wrt"):
                self._state(problem)
            with at("via"):
                self._check_formula(problem)
        super().check(problem, epsilon)

    def _check_formula(self, problem: Problem) -> None:
        model = problem.model
        neither = "a smoothed payoff with `via: pathwise`"
        if self.via == "pathwise":
            try:
                _require_weights(problem, "")
            except ConfigError:
                variations.require_pathwise(model, neither + ", as Malliavin weights do not apply here")
            else:
                variations.require_pathwise(model, "`via: malliavin`")
        else:
            _require_weights(problem, neither if model.has_jump_in_payoff else "`via: pathwise`")

    def _state(self, problem: Problem) -> Symbol:
        states = problem.model.states
        names = [str(x) for x in states]
        if self.wrt is None:
            if len(states) > 1:
                raise ConfigError("delta needs `wrt`, the state to differentiate in", did_you_mean("", names))
            return states[0]
        name = normalise(self.wrt)
        if family := [other for other in names if other.startswith(f"{name}[")]:
            raise ConfigError(f"{name} is a family of states", f"Name one of them, such as {family[0]}.")
        state = problem.scope.expression(name) if name in names or "[" in name else None
        if state not in states:
            raise ConfigError(f"'{self.wrt}' is not a state", did_you_mean(name, names))
        return state

    def dynamics(self, problem: Problem) -> Dynamics:
        """Its value is the delta, so that is what pilots and error bars are about."""
        dynamics = super().dynamics(problem)
        if self.via == "pathwise":
            return _pathwise(dynamics, self._state(problem))
        first_date = min(problem.dates, default=problem.horizon) / problem.horizon
        return _malliavin(dynamics, self._state(problem), malliavin.score(problem, dynamics), first_date)

    def advice(self, problem: Problem) -> list[str]:
        rough = [
            f"the variational equation divides by {x}, which can reach zero: if it does so often, the "
            "variance may be infinite and the error bar too narrow"
            for x in _poles(self.dynamics(problem))
        ]
        return [*super().advice(problem), *rough, _OWN_REFERENCE]

    def execute(self, run: Run) -> Estimate:
        """The note on references is for whoever plans a study, and says nothing about an answer."""
        result = super().execute(run)
        return replace(result, warnings=tuple(w for w in result.warnings if w != _OWN_REFERENCE))

    def prepare(self, run: Run, chain: Chain) -> Prepared:
        return Prepared(chain, {"wrt": str(self._state(run.problem)), "via": self.via})


def _require_weights(problem: Problem, instead: str) -> None:
    malliavin.require_regular_diffusion(problem, instead)
    for carried in problem.model.path_states:
        if carried.watched != 0:
            kind = type(carried.written).__name__
            cause = f"{kind} looks at the path from time 0, which Malliavin weights cannot move"
            raise ConfigError(cause, f"Use {instead}.")


def _poles(dynamics: Dynamics) -> list[Symbol]:
    """The nonnegative states that variations reach, and at whose zero a coefficient is infinitely steep."""
    model = dynamics.model
    coefficients = (*model.drift, *itertools.chain(*model.diffusion))
    return [
        x
        for x in model.nonnegative
        if _variation(dynamics, x) in dynamics.state
        and any(
            can_blow_up(node) and depends(node, [x])
            for node in nodes(*(derivative(c, x) for c in coefficients))
        )
    ]


def _variation(dynamics: Dynamics, x: Symbol) -> Symbol:
    return internal("variation", dynamics.state.index(x))


def _with_variations(dynamics: Dynamics, wrt: Symbol) -> tuple[Dynamics, dict[Symbol, Symbol]]:
    """With δx = ∂x/∂wrt(0) for each state x that `wrt` reaches, and the names of those."""
    starts, updates = (
        dict(zip(dynamics.state, exprs, strict=True)) for exprs in (dynamics.initial, dynamics.updates)
    )
    reached = [x for x in dynamics.state if depends(starts[x], [wrt])]
    while more := [x for x in dynamics.state if x not in reached and depends(updates[x], reached)]:
        reached += more
    variation = {x: _variation(dynamics, x) for x in reached}
    model = dynamics.model
    carried = {
        variation[x]: (slope(model, starts[x], wrt), along(model, updates[x], variation)) for x in reached
    }
    return dynamics.carrying(carried), variation


@derived
def _pathwise(dynamics: Dynamics, wrt: Symbol) -> Dynamics:
    varied, variation = _with_variations(dynamics, wrt)
    order = dynamics.weak_order
    if dynamics.scheme.law != "gaussian" and not dynamics.model.has_smooth_payoff:
        order = min(order, 0.5)  # the derivative of a kink is a jump, which a lattice resolves poorly
    # A slope can be finite where the value is not, as that of log is below zero.
    value = along(dynamics.model, dynamics.value, variation) + fn.unless_finite(dynamics.value)
    return replace(varied, values=(value,), weak_orders=(order,))


@derived
def _malliavin(dynamics: Dynamics, wrt: Symbol, score: tuple[Expr, ...], first_date: float) -> Dynamics:
    """(3.20): the mean over steps of (value − accrued)·(w·δX̄ + δ log D) + δ accrued.

    An average must not have seen the path yet, so only the steps up to the first date take part.
    """
    model, (varied, variation) = dynamics.model, _with_variations(dynamics, wrt)
    after = dict(zip(varied.state, varied.updates, strict=True))
    scores = {x: w for x, w in zip(model.states, score, strict=True) if x in variation}
    moved = without_noise(dynamics, (after[variation[x]] for x in scores))
    weight = sp.Add(*(w * v for w, v in zip(scores.values(), moved, strict=True)))

    def midway(x: Symbol | None) -> Expr:
        return (x + after[x]) / 2 if x in after else ZERO

    window = HORIZON * fn.number(first_date)
    share = STEP / window * fn.less(TIME + STEP / 2, window)
    accrued, discounting = dynamics.accrued, midway(variation.get(LOG_DISCOUNT))
    rest = midway(variation.get(accrued)) - accrued * weight - midway(accrued) * discounting
    carried = {_WEIGHT: (ZERO, _WEIGHT + share * (weight + discounting))}
    if rest != 0:
        carried[_REST] = (ZERO, _REST + share * rest)
    order = dynamics.weak_order
    return replace(
        varied.carrying(carried),
        values=(dynamics.value * _WEIGHT + (_REST if rest != 0 else ZERO),),
        weak_orders=(order if order == math.inf else min(order, 1),),
    )
