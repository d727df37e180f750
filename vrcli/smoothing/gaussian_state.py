"""A state is conditionally Gaussian if u = x or log x has the step u′ = M·u + A + B·y on a noise of its own.

Given the other states, u is then Gaussian with the variance V′ = M²V + |B|² (Romano and Touzi, 1997). The
asset of any stochastic-volatility model is such a state.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp

from vrcli.problem import Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing import exponentials as forms
from vrcli.smoothing.exponentials import Expansion, Form, NotSmoothable
from vrcli.smoothing.paths import idle_floors, positive_states, without_floors
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, substitute, substitute_all, variables
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal
from vrcli.symbolic.powers import squared


@dataclass(frozen=True)
class GaussianState:
    """The scheme moves `state` to `stepped`, by the noise `own` among others.

    Without that noise, the state moves to `centre` and its variance to `variance`. A geometric state holds
    its conditional mean where M = 1, since the median underflows if the variance is large.
    """

    state: Symbol
    own: tuple[Symbol, ...]
    stepped: Expr
    centre: Expr
    variance: Expr
    is_geometric: bool
    holds_mean: bool

    def form(self, centre: Expr, variance: Expr) -> Form:
        """Returns the state as a function of a centred Gaussian with that variance."""
        if not self.is_geometric:
            return forms.affine(centre, ONE)
        return forms.exponential(centre * fn.exp(-variance / 2) if self.holds_mean else centre, ONE)

    def drawn(self, gaussian: Expr) -> Expr:
        """Returns the state at the end of a step, from a standard Gaussian for all of its variance."""
        shock = fn.sqrt(self.variance) * gaussian
        if not self.is_geometric:
            return self.centre + shock
        return forms.grown(self.centre, shock - self.variance / 2 if self.holds_mean else shock)


def variance_of(state: Symbol) -> Symbol:
    """Returns the symbol that carries a state's conditional variance."""
    return internal(f"variance_of_{state.name}")


def on_a_gaussian_state(
    problem: Problem,
    dynamics: Dynamics,
    updates: Sequence[Expr],
    transform: Callable[[Dynamics, GaussianState], Dynamics],
) -> Dynamics:
    """Returns the transform by the last state that it accepts, among those Gaussian under these updates."""
    model, positive = dynamics.model, positive_states(problem, dynamics)
    steps = dict(zip(model.states, substitute_all(updates, idle_floors(dynamics, positive)), strict=False))
    dynamics = without_floors(dynamics, positive)
    refusal = NotSmoothable("no state in the payoff has a Gaussian noise of its own")
    for x in reversed([x for x in model.states if x in variables(model.rewards)]):
        others = variables(sp.Tuple(*(step for other, step in steps.items() if other != x)))
        gaussians = (y for group in dynamics.step.noise if group.law.is_gaussian for y in group.symbols)
        own = tuple(y for y in gaussians if y in variables(steps[x]) - others)
        if own and x not in others:
            try:
                return transform(dynamics, _gaussian_state(dynamics, x, own, steps[x]))
            except NotSmoothable as reason:
                refusal = reason
    raise refusal


def _gaussian_state(dynamics: Dynamics, x: Symbol, own: tuple[Symbol, ...], stepped: Expr) -> GaussianState:
    is_geometric = x in dynamics.step.logarithmic
    form = forms.exponential if is_geometric else forms.affine
    read = forms.as_exponential if is_geometric else forms.as_affine

    def slope(moved: dict[Symbol, Form]) -> Expr:
        return read(Expansion(moved)(stepped))[1]

    memory, loadings = slope({x: form(x, ONE)}), [slope({y: forms.affine(y, ONE)}) for y in own]
    if depends(sp.Tuple(memory, *loadings), [x, *own]):
        raise NotSmoothable(f"the {dynamics.scheme.name} step of {x} is not Gaussian in {x} or in log {x}")
    added, holds_mean = sp.Add(*map(squared, loadings)), is_geometric and memory == 1
    centre = substitute(stepped, dict.fromkeys(own, ZERO))
    if holds_mean:
        centre = forms.grown(centre, added / 2)
    return GaussianState(
        x, own, stepped, centre, memory**2 * variance_of(x) + added, is_geometric, holds_mean
    )
