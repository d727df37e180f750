"""A pathwise derivative is right only if each path's values are continuous in the input, with slopes of
finite variance. The structure of a problem shows for which inputs that is sure.
"""

from collections.abc import Iterable, Iterator

from vrcli.meter import derived
from vrcli.problem import HORIZON, TIME
from vrcli.schemes import ROOT_STEP, STEP
from vrcli.schemes.moment_matching import SQUARED_GAUSSIAN
from vrcli.sensitivities.corners import corners
from vrcli.sensitivities.leftover_jumps import finds_jump
from vrcli.sensitivities.noise import Tilt
from vrcli.sensitivities.stencils import slopes_of
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, evaluate, nodes, variables
from vrcli.symbolic.functions import PERIOD_TIME, Expr, Symbol


class Continuity:
    """`live` has the symbols that can move a value, and `rough` those that reach a jump or a root."""

    def __init__(self, chain: Chain, tilt: Tilt | None = None) -> None:
        problem, dynamics = chain.problem, chain.dynamics
        self.chain, self.tilt, self.problem, self.dynamics = chain, tilt, problem, dynamics
        self._sources = _sources(dynamics)
        self.rough = self._upstream(self._rough_places())
        formulas = (output.formula for output in problem.model.outputs)
        self.live = self.rough | self._upstream([*dynamics.values, *formulas])

    def pathwise(self, names: tuple[str, ...]) -> frozenset[str]:
        """Returns those of the inputs whose pathwise derivatives are sound."""
        return frozenset(names) - self._moving(names, self.rough)

    def moving(self, names: tuple[str, ...]) -> frozenset[str]:
        """Returns those of the inputs that can move some output."""
        return self._moving(names, self.live)

    def _moving(self, names: tuple[str, ...], symbols: frozenset[Symbol]) -> frozenset[str]:
        moved = zip(names, slopes_of(self.problem, names), strict=True)
        return frozenset(name for name, slopes in moved if not symbols.isdisjoint(slopes))

    def _upstream(self, exprs: Iterable[Expr]) -> frozenset[Symbol]:
        """Returns the variables of the expressions, and all that those depend on at earlier times."""
        pending = list(set().union(*map(variables, exprs)))
        found = set(pending)
        while pending:
            further = self._sources.get(pending.pop(), frozenset()) - found
            found |= further
            pending += further
        return frozenset(found)

    def _rough_places(self) -> Iterator[Expr]:
        dynamics, model = self.dynamics, self.dynamics.model
        if not dynamics.step.is_continuous:
            yield from model.states
        if model.has_jumps:
            yield from (HORIZON, *(event.rate for event in model.events if event.rate is not None))
        for wall in model.walls:
            yield from (wall.state, wall.level)
        yield from (event.condition for event in model.continuous_events)
        yield from _switches(model.coefficients)
        yield from corners(self.chain)
        yield from self._unsmoothed(list(_switches([model.rewards])))
        for node in nodes(*model.coefficients, model.rewards):
            if self._is_root(node) and not self._is_positive(node.args[0]):
                yield node

    def _unsmoothed(self, switches: list[Expr]) -> list[Expr]:
        """Returns the switches outside the smoothed states, or all of them if some jump has survived."""
        outside = [x for x in switches if not depends(x, self.dynamics.smoothed_states)]
        return switches if outside != switches and finds_jump(self.chain, self.tilt) else outside

    def _is_root(self, node: Expr) -> bool:
        """Returns whether the operation has an infinite slope where its argument, which varies, is zero."""
        if not (isinstance(node, fn.sqrt | fn.power) and depends(node.args[0], self.dynamics.state)):
            return False
        return isinstance(node, fn.sqrt) or not self._constant(node.args[1]) >= 1

    def _constant(self, expr: Expr) -> float:
        values = self.problem.scope.values
        return evaluate(expr, values) if variables(expr) <= values.keys() else float("nan")

    def _is_positive(self, expr: Expr, or_zero: bool = False) -> bool:
        """Returns whether the form of an expression proves that it is positive on every path."""
        if (value := self._constant(expr)) > 0 or (or_zero and value == 0):
            return True
        if expr in self.dynamics.model.states:
            return self._keeps_off_zero(expr)
        if isinstance(expr, fn.exp | fn.cosh) or (or_zero and isinstance(expr, fn.absolute | fn.sqrt)):
            return True
        if expr.is_Pow or isinstance(expr, fn.sqrt | fn.power):
            return bool(or_zero and expr.is_Pow and expr.exp.is_even) or self._is_positive(expr.args[0])
        if isinstance(expr, fn.maximum):
            return any(self._is_positive(arg, or_zero) for arg in expr.args)
        if expr.is_Mul or isinstance(expr, fn.minimum):
            return all(self._is_positive(arg, or_zero) for arg in expr.args)
        if expr.is_Add and all(self._is_positive(arg, or_zero=True) for arg in expr.args):
            return or_zero or any(map(self._is_positive, expr.args))
        return False

    def _keeps_off_zero(self, state: Symbol) -> bool:
        """A square-root process counts if it is stepped as a squared Gaussian.

        Its root is then a Bessel process of dimension 1 or more, whose slopes have a variance.
        """
        model, step = self.dynamics.model, self.dynamics.step
        if any(state in event.targets for event in model.events):
            return False
        if state in step.logarithmic:
            return self.problem.start[state] > 0
        is_multiplicative = any(
            depends(entry, [state]) for entry in model.diffusion[model.states.index(state)]
        )
        is_inside = state in step.interior or self.dynamics.scheme is SQUARED_GAUSSIAN
        return is_inside and is_multiplicative and state in model.kept_nonnegative


def _switches(exprs: Iterable[Expr]) -> Iterator[Expr]:
    """Yields what decides each jump in the expressions. The values of a table decide none."""
    for node in nodes(*exprs):
        if isinstance(node, fn.step_cell):
            yield node.args[-1]
        elif isinstance(node, fn.DISCONTINUITIES):
            yield node.args[0] if isinstance(node, fn.where) else node


@derived
def _sources(dynamics: Dynamics) -> dict[Symbol, frozenset[Symbol]]:
    """Returns what each variable of the state, and each column of the table, is computed from."""
    rows = zip(dynamics.state, dynamics.updates, dynamics.initial, strict=True)
    return column_sources(dynamics) | {
        x: variables(update) | variables(initial) for x, update, initial in rows
    }


@derived
def column_sources(dynamics: Dynamics) -> dict[Symbol, frozenset[Symbol]]:
    """Returns the parameters that each column of the chain's table may be computed from."""
    model = dynamics.model
    sources = dict.fromkeys((TIME, STEP, ROOT_STEP, PERIOD_TIME), frozenset({HORIZON}))
    mixing = (entry for row in (*model.factor, *model.correlation) for entry in row)
    tabulated = frozenset({HORIZON}).union(*map(variables, (*model.rates, *mixing)))
    sources |= dict.fromkeys(dynamics.step.table, tabulated.intersection(model.parameters))
    for constant in (each for event in model.events for each in event.constants):
        sources[constant.symbol] = frozenset().union(*map(variables, constant.entries))
    return sources
