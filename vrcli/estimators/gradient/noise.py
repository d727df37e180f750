"""The gradient methods expand a step in its noise, about the step that has every variable at its mean."""

from collections.abc import Iterable

from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic.algebra import depends, substitute_all
from vrcli.symbolic.functions import Expr, Symbol


def at_mean_noise(dynamics: Dynamics, exprs: Iterable[Expr]) -> tuple[Expr, ...]:
    """Returns the expressions with each random variable of the step replaced by its mean."""
    return substitute_all(exprs, {y: group.law.mean for group in dynamics.noise for y in group.symbols})


def expandable_noise(dynamics: Dynamics) -> dict[Symbol, int]:
    """Returns the variables in which a step has a Taylor expansion, each with the power of √h that it has."""
    return {
        y: group.law.root_steps
        for group in dynamics.noise
        if group.law.root_steps is not None
        for y in group.symbols
    }


def noisy_states(dynamics: Dynamics) -> tuple[Symbol, ...]:
    """Returns the Markov states that those variables move. Only derivatives in these enter a variate."""
    noise, updates = expandable_noise(dynamics), dict(zip(dynamics.state, dynamics.updates, strict=True))
    return tuple(x for x in dynamics.model.markov_state if depends(updates[x], noise))
