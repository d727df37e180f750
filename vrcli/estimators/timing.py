"""The coarsest grid that sees how the equations vary in time.

Refinements reveal a bias only if the grids differ in what they see. A jump shortly before T, or a season
whose period is the step, looks the same on several grids in a row.
"""

import math
from fractions import Fraction

import numpy as np

from vrcli.estimators.run import Run
from vrcli.kernels import Array, compile_kernel
from vrcli.meter import derived
from vrcli.problem import TIME, Model, Problem
from vrcli.simulation.grid import TimeGrid
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, hoist, nodes
from vrcli.symbolic.functions import Expr

_MESH = 1 << 13
_BISECTIONS = 30
_MOST_ALIGNED_STEPS = 1 << 11
_UNALIGNED_STEPS = 64
_UNSEEN_SHARE = 0.2


def aligned_multiple(run: Run) -> int:
    """Grids with a multiple of this many steps have the averaging dates and, if they can, each jump."""
    multiple = TimeGrid.uniform(run.problem, 1).steps
    for share in _jumps(run.problem):
        nearest = Fraction(share).limit_denominator(_MOST_ALIGNED_STEPS)
        finer = math.lcm(multiple, nearest.denominator)
        if abs(nearest - share) > 1e-9 or finer > max(_MOST_ALIGNED_STEPS, multiple):
            run.warn(
                f"the equations jump at t = {share * run.problem.horizon:.6g}, which the time grids do not "
                "have, so the bias falls unevenly and may be larger than estimated"
            )
            return multiple * math.ceil(_UNALIGNED_STEPS / multiple)
        multiple = finer
    return multiple


def resolving_steps(run: Run) -> int:
    """The first aligned grid that, refined twice, follows each function of time in the equations."""
    steps, parts = aligned_multiple(run), _functions_of_time(run.problem.model)
    if not parts:
        return steps
    # The offset keeps the mesh off the points of every grid.
    mesh = (np.arange(_MESH) + 1 / math.pi) / _MESH
    values = _values(run.problem, parts, mesh)
    allowed = _UNSEEN_SHARE * abs(values - values.mean(axis=1, keepdims=True)).mean(axis=1)
    allowed += 1e-9 * abs(values).max(axis=1)
    while 4 * steps < _MESH:
        grid = np.linspace(0, 1, 4 * steps + 1)
        seen = np.array([np.interp(mesh, grid, row) for row in _values(run.problem, parts, grid)])
        if (abs(seen - values).mean(axis=1) <= allowed).all():
            break
        steps *= 2
    return steps


@derived
def _functions_of_time(model: Model) -> tuple[Expr, ...]:
    watched = [carried.watched for carried in model.path_states]
    exprs = [
        *model.drift,
        *(x for row in model.diffusion for x in row),
        model.discount,
        model.source,
        *watched,
    ]
    parts, _ = hoist([expr for expr in exprs if depends(expr, [TIME])], model.markov_state)
    return tuple(part for part in parts.values() if depends(part, [TIME]))


def _jumps(problem: Problem) -> list[float]:
    """As shares of the horizon. Two that undo each other within a cell of the mesh are missed."""
    switches = tuple(
        node
        for node in nodes(*_functions_of_time(problem.model))
        if isinstance(node, (fn.less, fn.at_most, fn.sign, fn.floor))
    )
    if not switches:
        return []
    mesh = np.linspace(0, 1, _MESH + 1)
    values = _values(problem, switches, mesh)
    which, cells = np.nonzero(np.diff(values))
    low, width, each = mesh[cells], 1 / _MESH, np.arange(len(cells))
    for _ in range(_BISECTIONS):
        width /= 2
        low += width * (_values(problem, switches, low + width)[which, each] == values[which, cells])
    return sorted(low.tolist())


def _values(problem: Problem, functions: tuple[Expr, ...], shares: Array) -> Array:
    kernel = compile_kernel(functions, ((TIME,),), (problem.model.parameters,))
    values = kernel(shares[None] * problem.horizon, np.array(problem.values))
    return np.where(np.isfinite(values), values, 0.0)
