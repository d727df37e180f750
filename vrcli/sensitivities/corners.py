"""A step or a payoff may have a kink, a jump or a root at the very values that its parameters have.

The pathwise derivative then follows one branch, which may be the wrong one. The squared Gaussian step has
such a corner at ξ² = 4κθ, where it takes max(κθ − ξ²/4, 0).
"""

from collections.abc import Iterator

import numpy as np
import sympy as sp

from vrcli.meter import derived
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes, variables
from vrcli.symbolic.functions import Expr
from vrcli.symbolic.pointwise import Point
from vrcli.symbolic.tables import TableSymbol

# A sum counts as zero if it is below this share of its terms, which allows for their rounding.
_CANCELLED = 1e-9


def corners(chain: Chain) -> Iterator[Expr]:
    """Yields the expressions, in parameters and time alone, that decide a branch and are zero in a step."""
    if not (gaps := _gaps(chain.dynamics)):
        return
    columns = dict(zip(chain.dynamics.table, chain.table.T, strict=True))
    point = Point({**chain.problem.scope.values, **columns})
    for gap in gaps:
        with np.errstate(all="ignore"):
            terms = [point(term) for term in sp.Add.make_args(gap)]
            is_zero = np.any(abs(sum(terms)) <= _CANCELLED * sum(map(abs, terms)))
        if is_zero:
            yield gap


@derived
def _gaps(dynamics: Dynamics) -> tuple[Expr, ...]:
    """Returns what is the same on all paths, and gives some operation a corner where it is zero."""
    numbers = frozenset(x for x in dynamics.model.parameters if not isinstance(x, TableSymbol))
    common = numbers.union(dynamics.table)
    found = []
    for node in nodes(*dynamics.initial, *dynamics.updates, *dynamics.values):
        if isinstance(node, fn.maximum | fn.minimum | fn.less | fn.at_most | fn.equal):
            sides = node.args
        elif isinstance(node, fn.absolute | fn.sign | fn.sqrt | fn.where):
            sides = (node.args[0], fn.ZERO)
        else:
            continue
        # A comparison is 0 wherever it is false. Its own corner is found at its own node.
        is_comparison = isinstance(node, fn.where) and isinstance(sides[0], fn.DISCONTINUITIES)
        if not is_comparison and all(variables(side) <= common for side in sides):
            found.append(sides[0] - sides[1])
    return tuple(gap for gap in dict.fromkeys(found) if depends(gap, numbers))
