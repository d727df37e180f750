"""A step or a payoff may have a kink, a jump or a root at the very values that its parameters have.

The pathwise derivative then follows one branch, which may be the wrong one. The squared Gaussian step has
such a corner at ξ² = 4κθ, where it takes max(κθ − ξ²/4, 0). Paths can lie on a kink too, if no noise has
moved them off it. The branches that ties take need not fit together: max(X, 1) + min(X, 1) has the slope 1.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from vrcli.errors import ConfigError, RunError
from vrcli.kernels import LANES
from vrcli.kernels.streams import Stream
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.sensitivities.stencils import scale_of, shifted
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes, variables
from vrcli.symbolic.functions import Expr
from vrcli.symbolic.pointwise import Point
from vrcli.symbolic.tables import TableSymbol

# A sum counts as zero if it is below this share of its terms, which allows for their rounding.
_CANCELLED = 1e-9
# A tie is broken by moving each input by about this share of itself.
_NUDGE = 1e-6
# These paths show a tie that has a probability of 2%, nine times in ten.
_PATHS = 4 * LANES


def corners(chain: Chain) -> Iterator[Expr]:
    """Yields the expressions that decide a branch, and are zero on every path or on a share of them."""
    columns = dict(zip(chain.dynamics.table, chain.table.T, strict=True))
    point = Point({**chain.problem.scope.values, **columns})
    yield from (gap for gap in _gaps(chain.dynamics) if _is_zero(gap, point).any())
    yield from _ties_that_inputs_break(chain)
    yield from _ties_in_formulas(chain.problem)


def _ties_that_inputs_break(chain: Chain) -> list[Expr]:
    """Returns the kinks on which some paths lie, unless both sides move alike, as a floored sum and 0 do."""
    problem, (in_steps, at_end) = chain.problem, _kinks(chain.dynamics)
    if not (in_steps or at_end):
        return []
    try:
        ties = _ties(chain)
    except RunError:
        return []  # the sample meets the same fault, and deals with it
    if not any(tie.any() for tie in ties):
        return []
    names = sorted({x for each in problem.wrt for x in each if x.partition("[")[0] not in problem.tables})
    # Unequal shares keep two inputs that are equal from staying so.
    shares = np.linspace(1, 2, len(names)) * _NUDGE
    for sign in (1, -1):
        shift = tuple(
            (x, sign * share * scale_of(x, problem)) for x, share in zip(names, shares, strict=True)
        )
        with suppress(ConfigError, RunError):
            ties = [tie & ~still for tie, still in zip(ties, _ties(shifted(chain, shift)), strict=True)]
            break
    return [gap for gap, tie in zip((*in_steps, *at_end), ties, strict=True) if tie.any()]


def _ties_in_formulas(problem: Problem) -> Iterator[Expr]:
    """Yields each derived parameter or initial value whose formula is on a corner."""
    point = Point(problem.start)
    for symbol, formula in problem.bindings.formulas.items():
        if any(_is_zero(first - second, point).any() for first, second in _sides([formula])):
            yield symbol


@np.errstate(all="ignore")
def _ties(chain: Chain) -> list[NDArray[np.bool_]]:
    """Returns where a few paths lie on each of `_kinks`. One in the first step alone is part of the bias."""
    dynamics, (in_steps, at_end) = chain.dynamics, _kinks(chain.dynamics)
    path = chain.record(chain.draw(Stream("ties"), 0, _PATHS))

    def at(times: slice, gaps: Sequence[Expr]) -> list[NDArray[np.bool_]]:
        states = zip(dynamics.state, path[times].swapaxes(0, 1), strict=True)
        columns = zip(dynamics.table, chain.table[: len(path)][times].T[:, :, None], strict=True)
        point = Point({**chain.problem.scope.values, **dict(columns), **dict(states)})
        return [_is_zero(gap, point) for gap in gaps]

    return at(slice(1, None), in_steps) + at(slice(-1, None), at_end)


@np.errstate(all="ignore")
def _is_zero(gap: Expr, point: Point) -> NDArray[np.bool_]:
    terms = [point(term) for term in sp.Add.make_args(gap)]
    return np.asarray(abs(sum(terms)) <= _CANCELLED * sum(map(abs, terms)))


@derived
def _kinks(dynamics: Dynamics) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """Returns the differences that are zero on a kink in the state, in a step and in the values."""
    known = frozenset((*dynamics.model.parameters, *dynamics.table, *dynamics.state))

    def within(exprs: Sequence[Expr]) -> tuple[Expr, ...]:
        kinks = (x.args for x in nodes(*exprs) if isinstance(x, fn.KINKS) and variables(x) <= known)
        gaps = dict.fromkeys(first - sum(other) for first, *other in kinks)
        return tuple(gap for gap in gaps if depends(gap, dynamics.state))

    return within(dynamics.updates), within(dynamics.values)


@derived
def _gaps(dynamics: Dynamics) -> tuple[Expr, ...]:
    """Returns what is the same on all paths, and gives some operation a corner where it is zero."""
    numbers = frozenset(x for x in dynamics.model.parameters if not isinstance(x, TableSymbol))
    common = numbers.union(dynamics.table)
    sides = _sides([*dynamics.initial, *dynamics.updates, *dynamics.values])
    found = (first - second for first, second in sides if variables(first) | variables(second) <= common)
    return tuple(gap for gap in dict.fromkeys(found) if depends(gap, numbers))


def _sides(exprs: Sequence[Expr]) -> Iterator[tuple[Expr, Expr]]:
    """Yields the two expressions whose equality puts each operation on a corner."""
    for node in nodes(*exprs):
        # A comparison is 0 wherever it is false. Its own corner is found at its own node.
        if isinstance(node, fn.where) and isinstance(node.args[0], fn.DISCONTINUITIES):
            continue
        if isinstance(node, fn.maximum | fn.minimum | fn.less | fn.at_most | fn.equal):
            yield node.args
        elif isinstance(node, fn.absolute | fn.sign | fn.sqrt | fn.where):
            yield node.args[0], fn.ZERO
