"""The pullbacks of a dynamics carry adjoints through its three parts: the values, a step, and the start.

Besides states and parameters, they differentiate in numbers that differ from step to step: the columns of
the chain's table, and whichever coefficients of the user's tables a path fetches.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from vrcli.adjoint.differentiation import vector_jacobian_product
from vrcli.adjoint.recursions import AdjointRecursion, dependent_states
from vrcli.meter import derived
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import nodes, variables
from vrcli.symbolic.functions import ONE, Expr, Symbol, internals


class Targets(NamedTuple):
    """These are what is differentiated in: parameters and initial values, columns, and the user's tables."""

    numbers: tuple[Symbol, ...]
    columns: tuple[Symbol, ...]
    tables: tuple[Symbol, ...]


class Fetch(NamedTuple):
    """Row `adjoint` of a pullback belongs to the coefficient at `offset` plus row `position` of a table."""

    table: Symbol
    offset: int
    adjoint: int
    position: int


@dataclass(frozen=True)
class Pullback:
    """`exprs` has the adjoints that are carried, then those of the columns, then the rows of the fetches."""

    exprs: tuple[Expr, ...]
    fetches: tuple[Fetch, ...]
    adjoints: int
    """The number of rows that are adjoints. The fetches' positions follow them."""


@dataclass(frozen=True)
class Pullbacks:
    """`symbols` name the adjoints of `carried`, states and parameters. `start` gives the numbers'."""

    carried: tuple[Symbol, ...]
    symbols: tuple[Symbol, ...]
    values: tuple[Pullback, ...]
    step: Pullback
    start: Pullback

    @property
    def recursion(self) -> AdjointRecursion:
        """The step's pullback as a recursion, whose further rows no later step reads."""
        return AdjointRecursion(
            self.carried, internals("adjoint", len(self.step.exprs)), previous=self.step.exprs
        )


@derived
def pullbacks(dynamics: Dynamics, targets: Targets) -> Pullbacks:
    states = dependent_states(dynamics, [x for kind in targets for x in kind])
    used = frozenset().union(*map(variables, (*dynamics.updates, *dynamics.values)))
    carried = (*states, *(x for x in targets.numbers if x not in states and x in used))
    symbols = internals("adjoint", len(carried))
    after = dict(zip(dynamics.state, dynamics.updates, strict=True))
    at_start = dict(zip(dynamics.state, dynamics.initial, strict=True))

    def pullback(cotangents: list[tuple[Expr, Expr]], inputs: Sequence[Symbol]) -> Pullback:
        return _pullback(cotangents, (*inputs, *targets.columns), targets.tables, dynamics)

    return Pullbacks(
        carried,
        symbols,
        values=tuple(pullback([(ONE, value)], carried) for value in dynamics.values),
        step=pullback(
            [(adjoint, after.get(x, x)) for adjoint, x in zip(symbols, carried, strict=True)], carried
        ),
        start=pullback(
            [(adjoint, at_start.get(x, x)) for adjoint, x in zip(symbols, carried, strict=True)],
            targets.numbers,
        ),
    )


def _pullback(
    cotangents: list[tuple[Expr, Expr]],
    inputs: Sequence[Symbol],
    tables: Sequence[Symbol],
    dynamics: Dynamics,
) -> Pullback:
    found = nodes(*(expr for _, expr in cotangents)) if tables else ()
    entries = [node for node in found if isinstance(node, fn.table_entry) and node.args[0] in tables]
    adjoints = vector_jacobian_product(
        cotangents, [*inputs, *entries], nonnegative=dynamics.model.bounded_states
    )
    positions: dict[Expr, int] = {}
    fetches = []
    for row, entry in enumerate(entries, len(inputs)):
        table, position = entry.args
        offset, varying = position.as_coeff_Add()
        fetches.append(
            Fetch(table, int(offset), row, positions.setdefault(varying, len(adjoints) + len(positions)))
        )
    return Pullback((*adjoints, *positions), tuple(fetches), len(adjoints))
