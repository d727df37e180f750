"""This module finds the cheaper of two forms of a Taylor step.

Its derivatives come nested as the product rule left them. Multiplied out, many terms merge.
"""

from collections.abc import Sequence

from vrcli.kernels import compile_kernel
from vrcli.problem import Model
from vrcli.schemes.base import Noise
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import extent, nodes, simplified, substitute_all, variables
from vrcli.symbolic.functions import Expr, internal

# A step of more nodes than this is left as it is, which bounds the time spent on multiplying out.
_LARGEST_STEP = 3_000


def economical(model: Model, updates: tuple[Expr, ...], noise: Sequence[Noise]) -> tuple[Expr, ...]:
    """Returns the updates as given or multiplied out, whichever takes fewer operations.

    The user's own sums stay whole, since opening (X − K)³ would lose digits.
    """
    if sum(extent(update)[0] for update in updates) > _LARGEST_STEP:
        return updates
    written = nodes(*model.drift, *(entry for row in model.diffusion for entry in row))
    whole = [node for node in written if node.is_Add]
    whole += [node for node in nodes(*updates) if isinstance(node, fn.Primitive)]
    names = {node: internal("whole", k) for k, node in enumerate(whole)}
    opened = substitute_all(map(simplified, substitute_all(updates, names)), {v: k for k, v in names.items()})
    rows = (*model.states, *(y for group in noise for y in group.symbols))
    shared = tuple(sorted(set().union(*map(variables, updates)) - set(rows), key=str))
    return min(updates, opened, key=lambda form: compile_kernel(form, (rows,), (shared,)).cost)
