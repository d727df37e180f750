"""Conditional Monte Carlo integrates out the noise that drives one state alone (Romano and Touzi, 1997).

Let u be x or log x, with the step u′ = M·u + A + B·y, where nothing else sees x or y before T. Given the
other states, u(T) is Gaussian with the variance V′ = M²V + |B|². So y is never drawn, the step carries V, and
the payoff is integrated in closed form. Under stochastic volatility that is the formula of Black and Scholes.

A jump that is affine in u, and whose rate does not depend on it, is part of M and A.
"""

from dataclasses import replace

import sympy as sp

from vrcli.problem import Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing import exponentials as forms
from vrcli.smoothing.exponentials import Expansion, NotSmoothable
from vrcli.smoothing.integration import Integral
from vrcli.smoothing.paths import (
    guarded,
    moved_by,
    positive_states,
    updates_of,
    without_floors,
    without_noise,
)
from vrcli.smoothing.roots import Roots
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, substitute, variables
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, internal
from vrcli.symbolic.powers import squared

_VARIANCE = internal("conditional_variance")


def conditioned(problem: Problem, dynamics: Dynamics) -> Dynamics:
    """Returns the dynamics with the own noise of one state integrated out: the last that allows it."""
    positive = positive_states(problem, dynamics)
    dynamics = without_floors(dynamics, positive)
    refusal = NotSmoothable("no state that only the payoff at T sees has a noise of its own")
    for x in reversed(dynamics.model.states):
        if depends(sp.Tuple(*dynamics.values), [x]) and (own := _own_noise(dynamics, x)):
            try:
                return _integrated_out(problem, dynamics, x, own, positive)
            except NotSmoothable as reason:
                refusal = reason
    raise refusal


def _own_noise(dynamics: Dynamics, x: Symbol) -> list[Symbol]:
    rates = (event.rate for event in dynamics.model.events if event.rate is not None)
    if moved_by(dynamics, [x]) != [x] or depends(sp.Tuple(*rates), [x]):
        return []
    updates = updates_of(dynamics)
    own = variables(updates.pop(x)) - variables(sp.Tuple(*updates.values()))
    return [y for group in dynamics.noise if group.law.is_gaussian for y in group.symbols if y in own]


def _integrated_out(
    problem: Problem, dynamics: Dynamics, x: Symbol, own: list[Symbol], positive: frozenset[Symbol]
) -> Dynamics:
    updates, is_geometric = updates_of(dynamics), x in dynamics.step.logarithmic
    form = forms.exponential if is_geometric else forms.affine
    read = forms.as_exponential if is_geometric else forms.as_affine

    def slope(moved: dict[Symbol, forms.Form]) -> Expr:
        return read(Expansion(moved)(updates[x]))[1]

    memory, loadings = slope({x: form(x, ONE)}), [slope({y: forms.affine(y, ONE)}) for y in own]
    if depends(sp.Tuple(memory, *loadings), [x, *own]):
        raise NotSmoothable(f"the {dynamics.scheme.name} step of {x} is not Gaussian in {x} or in log {x}")
    added_variance = sp.Add(*map(squared, loadings))
    updates[x], at_end = substitute(updates[x], dict.fromkeys(own, ZERO)), x
    if is_geometric and memory == 1:
        # The state becomes the conditional mean, since the median underflows where the variance is large.
        updates[x], at_end = forms.grown(updates[x], added_variance / 2), x * fn.exp(-_VARIANCE / 2)

    integral = Integral(Roots(problem, ZERO, _VARIANCE, positive), {x: form(at_end, ONE)})
    return replace(
        dynamics,
        updates=tuple(updates.values()),
        noise=without_noise(dynamics, own),
        values=guarded([integral(value) for value in dynamics.values], sorted(positive, key=str)),
        smoothed_states=dynamics.smoothed_states | {x},
    ).carrying({_VARIANCE: (ZERO, memory**2 * _VARIANCE + added_variance)})
