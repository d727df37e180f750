"""The derivatives of a path obey linear recursions: the adjoint backwards, and the variation forwards.

For the step X' = F(X, y), the adjoint is λ = (∂F/∂X)ᵀλ' and the variation is δX' = (∂F/∂X) δX. One adjoint
gives the derivatives of one value in every input (Giles and Glasserman, Smoking adjoints, 2006). One
variation gives those of every value in one input, and it is ordinary state, which any chain can carry.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from vrcli.adjoint.differentiation import jacobian_vector_product, vector_jacobian_product
from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic.algebra import depends
from vrcli.symbolic.functions import ONE, Expr, Symbol, internal, internals

PATH_VALUE = internal("path_value")
"""This is the first value of the whole path, which is known by the time that a backward sweep begins."""


@dataclass(frozen=True)
class AdjointRecursion:
    """`symbols` name the adjoints of `variables`. They equal `terminal` at T, and `previous` a step earlier.

    `terminal` is written in the final state. `previous` is written in the adjoints at the step's end, the
    state at its start, its noise and PATH_VALUE.
    """

    variables: tuple[Symbol, ...] = ()
    symbols: tuple[Symbol, ...] = ()
    terminal: tuple[Expr, ...] = ()
    previous: tuple[Expr, ...] = ()

    def adjoint_of(self, variable: Symbol) -> Symbol:
        return self.symbols[self.variables.index(variable)]


def dependent_states(dynamics: Dynamics, inputs: Sequence[Symbol]) -> tuple[Symbol, ...]:
    """Returns the states that a change in the inputs can ever reach. No other needs a derivative."""
    reached = set(inputs)
    reached |= {
        x for x, start in zip(dynamics.state, dynamics.initial, strict=True) if depends(start, inputs)
    }
    updates = dict(zip(dynamics.state, dynamics.updates, strict=True))
    while further := {x for x in updates.keys() - reached if depends(updates[x], reached)}:
        reached |= further
    return tuple(x for x in dynamics.state if x in reached)


@derived
def adjoint_recursion(dynamics: Dynamics, value: Expr, inputs: tuple[Symbol, ...]) -> AdjointRecursion:
    """Returns the recursion for the derivatives of `value` in the inputs and in the states that they reach.

    An input that is no state is a parameter or a column of the table. Its adjoint adds up what each step
    contributes, so the difference between two times is the share of the steps between them.
    """
    _require_continuous_step(dynamics)
    nonnegative, states = dynamics.model.bounded_states, dependent_states(dynamics, inputs)
    constants = tuple(x for x in inputs if x not in states)
    variables = (*states, *constants)
    symbols = internals("adjoint", len(variables))
    after = dict(zip(dynamics.state, dynamics.updates, strict=True)) | {x: x for x in constants}
    cotangents = [(adjoint, after[x]) for adjoint, x in zip(symbols, variables, strict=True)]
    return AdjointRecursion(
        variables,
        symbols,
        terminal=vector_jacobian_product([(ONE, value)], variables, nonnegative=nonnegative),
        previous=vector_jacobian_product(cotangents, variables, nonnegative=nonnegative),
    )


def with_variations(dynamics: Dynamics, wrt: Symbol) -> tuple[Dynamics, dict[Symbol, Symbol]]:
    """Returns the dynamics that also carry δx = ∂x/∂wrt(0), and the symbol δx of each state that has one."""
    _require_continuous_step(dynamics)
    nonnegative = dynamics.model.bounded_states
    rows = [dynamics.state.index(x) for x in dependent_states(dynamics, [wrt])]
    variations = {dynamics.state[row]: internal("variation", row) for row in rows}
    starts = jacobian_vector_product([dynamics.initial[k] for k in rows], {wrt: ONE}, nonnegative=nonnegative)
    updates = jacobian_vector_product(
        [dynamics.updates[k] for k in rows], variations, nonnegative=nonnegative
    )
    carried = dict(zip(variations.values(), zip(starts, updates, strict=True), strict=True))
    return dynamics.carrying(carried), variations


def _require_continuous_step(dynamics: Dynamics) -> None:
    if not dynamics.step.is_continuous:
        cause = f"the {dynamics.scheme.name} step jumps to zero here, which a pathwise derivative misses"
        raise ConfigError(cause, "Use euler.")
