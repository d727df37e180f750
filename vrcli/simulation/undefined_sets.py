"""A `set` with a root, a logarithm or a division can give a state no value. Its event is then named."""

import numpy as np

from vrcli.errors import EventError, Key, NonFiniteError
from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.problem import Model
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import nodes, variables
from vrcli.symbolic.functions import Expr


class UndefinedSet(EventError, NonFiniteError):
    """A state is not finite, and an event's `set` can have made it so."""


def require_defined_sets(model: Model, state: Array) -> None:
    """Raises UndefinedSet if such a state is not finite. The caller has ruled out a scheme's error."""
    for row, key in _partial_sets(model):
        if not np.isfinite(state[..., row, :]).all():
            raise UndefinedSet(
                f"{model.states[row]} is not a finite number on some paths, and this `set` can make it so",
                "Keep a divisor away from 0, and what is under a root or a logarithm positive.",
                key,
            )


@derived
def _partial_sets(model: Model) -> list[tuple[int, Key]]:
    """Returns the state's row and the key of each `set` that has no value for some states or draws."""

    def is_partial(node: Expr) -> bool:
        if not (isinstance(node, fn.sqrt | fn.log | fn.power) or (node.is_Pow and node.exp < 0)):
            return False
        argument = node.args[0]
        return not (isinstance(argument, fn.normcdf | fn.exp) or variables(argument) <= set(model.parameters))

    return [
        (model.states.index(x), ("events", event.number - 1, "set"))
        for event in model.own_events
        for x, value in event.assignments
        if any(map(is_partial, nodes(value)))
    ]
