"""The method `delta` estimates the derivative of the value in one initial state."""

from dataclasses import replace
from typing import Annotated, Literal

from vrcli.adaptation.estimate import Estimate
from vrcli.adjoint.differentiation import has_pole, jacobian_vector_product
from vrcli.adjoint.gradient import PathwiseGradient
from vrcli.adjoint.recursions import dependent_states
from vrcli.errors import ConfigError, at, did_you_mean
from vrcli.estimators.gradient import malliavin
from vrcli.estimators.gradient.conditions import (
    require_pathwise,
    require_regular_diffusion,
    require_unseen_start,
)
from vrcli.estimators.gradient.variational import malliavin_dynamics, pathwise_dynamics
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.single_grid import Prepared, SingleGrid
from vrcli.problem import Problem
from vrcli.problem.spec import Canonical
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import SAME_TIME
from vrcli.symbolic.algebra import depends, nodes
from vrcli.symbolic.functions import ONE, Symbol
from vrcli.symbolic.syntax import normalise

_OWN_REFERENCE = (
    "this estimates a derivative, so its `reference` must be the derivative's; if the study's is the price, "
    "give this estimator its own, or `reference: null`"
)


@register("delta")
class Delta(SingleGrid):
    """The derivative of the value in one initial state, pathwise or by Malliavin weights.

    Milstein and Tretyakov: (2.20) is E[∇value·δX_T] and (3.21) is E[value ∫ (σ⁻¹δX)ᵀdW]/T, where δX follows
    the derivative of the scheme's own step. The first is computed by the adjoint, and has the scheme's weak
    order. The second has order 1, and no bias on an exact scheme. Either costs up to about two plain paths.
    """

    wrt: str | None = None
    """The state, such as S or X[2]. It may be left out where there is only one."""
    via: Annotated[Literal["pathwise", "malliavin"], Canonical] = "pathwise"

    def check(self, problem: Problem, epsilon: float | None) -> None:
        if problem.wrt:
            cause = "delta estimates a derivative, and cannot take the config's `wrt` as well"
            raise ConfigError(cause, "Leave one of them out.")
        if not problem.exercise:
            with at("wrt"):
                self._state(problem)
            with at("via"):
                self._check_formula(problem)
        super().check(problem, epsilon)

    def _check_formula(self, problem: Problem) -> None:
        """A refusal recommends the other formula only if that one applies."""
        model, smoothing = problem.model, "a smoothed payoff with `via: pathwise`"
        if self.via == "malliavin":
            self._require_weights(
                problem, instead=smoothing if model.has_jump_in_payoff else "`via: pathwise`"
            )
            return
        try:
            self._require_weights(problem, instead="")
        except ConfigError:
            instead = f"{smoothing}, as Malliavin weights do not apply here"
        else:
            instead = "`via: malliavin`"
        require_pathwise(model, instead)

    def _require_weights(self, problem: Problem, instead: str) -> None:
        require_regular_diffusion(problem, instead)
        require_unseen_start(self._value_dynamics(problem), self._state(problem), instead)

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

    def _value_dynamics(self, problem: Problem) -> Dynamics:
        """Returns the dynamics of the value that is differentiated."""
        return super().dynamics(problem)

    def dynamics(self, problem: Problem) -> Dynamics:
        """Returns dynamics whose value is the delta, so that the pilots measure the delta's own bias."""
        dynamics, wrt = self._value_dynamics(problem), self._state(problem)
        if self.via == "pathwise":
            return pathwise_dynamics(dynamics, wrt)
        # The weights must have done their work by the time that an event first sees the path.
        shares = (date / problem.horizon for date in problem.dates)
        window = min((share for share in shares if share > SAME_TIME), default=1.0)
        return malliavin_dynamics(dynamics, wrt, malliavin.score(problem, dynamics), window)

    def advice(self, problem: Problem) -> list[str]:
        warnings = [
            f"the variational equation divides by {x}, which can reach zero: if it does so often, the "
            "variance may be infinite and the error bar too narrow"
            for x in _states_with_poles(self._value_dynamics(problem), self._state(problem))
        ]
        return [*super().advice(problem), *warnings, _OWN_REFERENCE]

    def execute(self, run: Run) -> Estimate:
        """The note on references is for whoever plans a study, so it is left out of the answer."""
        result = super().execute(run)
        return replace(result, warnings=tuple(w for w in result.warnings if w != _OWN_REFERENCE))

    def prepare(self, run: Run, chain: Chain) -> Prepared:
        wrt = self._state(run.problem)
        settings = {"wrt": str(wrt), "via": self.via}
        if self.via == "malliavin":
            return Prepared(chain, settings)
        value_chain = replace(chain, dynamics=self._value_dynamics(run.problem))
        return Prepared(PathwiseGradient(value_chain, inputs=(wrt,)), settings)


def _states_with_poles(dynamics: Dynamics, wrt: Symbol) -> list[Symbol]:
    """Returns the nonnegative states that depend on `wrt`, and at whose zero a coefficient has no slope."""
    model, reached = dynamics.model, dependent_states(dynamics, [wrt])

    def has_infinite_slope(x: Symbol) -> bool:
        slopes = jacobian_vector_product(model.coefficients, {x: ONE})
        return any(has_pole(node) and depends(node, [x]) for node in nodes(*slopes))

    return [x for x in model.nonnegative if x in reached and has_infinite_slope(x)]
