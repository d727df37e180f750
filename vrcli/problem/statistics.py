"""A statistic is an expression of moments, payoffs and parameters. This module reduces it to expectations.

With a centre c for each expression, cov(a, b) = E[(a − c_a)(b − c_b)] − E[a − c_a]·E[b − c_b].
"""

from collections.abc import Callable

from vrcli.errors import ConfigError
from vrcli.problem.outputs import Centre, Expectation
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, has_functional, variables
from vrcli.symbolic.functions import Expr, Symbol, internal
from vrcli.symbolic.operations import MOMENTS
from vrcli.symbolic.printing import show
from vrcli.symbolic.reader import CONSTANTS, Reader
from vrcli.symbolic.scope import Meaning, Scope
from vrcli.symbolic.syntax import Node


class StatisticsReader(Reader):
    """This reader also knows mean, var, std and cov, and the outputs that came before.

    Each distinct moment is read as a symbol of its own, and `Moments` then says what that stands for.
    `hidden_outputs` has the names that were read as constants although an output has them too.
    """

    def __init__(self, scope: Scope, outputs: dict[str, Meaning], lower: Callable[[Expr], Expr]) -> None:
        super().__init__(scope, lambda name, _: None if name in CONSTANTS else outputs.get(name))
        self.outputs, self.lower = outputs, lower
        self.hidden_outputs: dict[str, None] = {}
        self.moments: dict[tuple[Expr, ...], Symbol] = {}
        self.averages: set[Symbol] = set()

    def statistic(self, node: Node) -> Expr:
        formula = self.scope.defined(self.read(node))
        moving = sorted(show(x) for x in variables(formula) - self.averages if x not in self.scope.values)
        if moving or has_functional(formula):
            name = moving[0] if moving else "a function of the path"
            raise ConfigError(
                f"a statistic is one number for all paths, but {name} belongs to a single path",
                "Put it inside mean, var, std or cov. If an output of that name is meant, rename the output.",
            )
        return formula

    def read(self, node: Node) -> Expr:
        if node.kind == "index" and node.text == "E" and self.meaning("E") is None:
            raise ConfigError("there is no E[…]", "Write an expectation as mean(…).")
        return super().read(node)

    def lookup(self, name: str, index: int | None) -> Expr:
        expr = super().lookup(name, index)
        if name in self.outputs and name not in self.indices and self.scope.is_constant(expr):
            self.hidden_outputs[name] = None
        return expr

    def call(self, node: Node) -> Expr:
        if node.text not in MOMENTS or self._is_own_name_at_a_time(node):
            return super().call(node)
        wanted = MOMENTS[node.text]
        if len(node.children) != wanted or any(child.kind == "for" for child in node.children):
            form = "cov(a, b)" if wanted == 2 else f"{node.text}(e)"
            raise ConfigError(f"{node.text} is written {form}, with no 'for'", "It is taken over the paths.")
        arguments = [self._integrand(child, node.text) for child in node.children]
        if node.text == "mean":
            return self._moment(*arguments)
        covariance = self._moment(*sorted((arguments[0], arguments[-1]), key=_order))
        # Rounding can take the variance of a constant just below zero.
        return fn.sqrt(fn.maximum(covariance, fn.ZERO)) if node.text == "std" else covariance

    def _is_own_name_at_a_time(self, node: Node) -> bool:
        """Returns whether this is `var(0.5)` or `var(t)` in a config that has a `var` of its own."""
        if node.text not in self.scope.names or len(node.children) != 1 or node.children[0].kind == "for":
            return False
        time = self.read(node.children[0])
        return bool(time == fn.TIME or self.scope.is_constant(time))

    def _integrand(self, node: Node, moment: str) -> Expr:
        expr = self.scope.defined(self.read(node))
        if depends(expr, self.averages):
            raise ConfigError(
                f"{moment}(…) takes an expression of the path, and an output or another moment is not one",
                "Write an output's expression out, without its discount. Expand a central moment, as in "
                "mean(X^3) - 3*mean(X)*var(X) - mean(X)^3.",
            )
        return self.lower(expr)

    def _moment(self, *arguments: Expr) -> Symbol:
        symbol = self.moments.setdefault(arguments, internal("moment", len(self.moments)))
        self.averages.add(symbol)
        return symbol


def _order(expr: Expr) -> str:
    return show(expr) if expr.is_Atom else ""


class Moments:
    """These are the expectations and centres behind some moments, and each moment's formula in them.

    A moment is (e,) for a mean or (a, b) for a covariance. The expectations are numbered from `first`.
    """

    def __init__(self, moments: dict[tuple[Expr, ...], Symbol], first: int) -> None:
        self._first = first
        self._means: dict[Expr, Symbol] = {}
        centred = dict.fromkeys(expr for moment in moments if len(moment) == 2 for expr in moment)
        self._centres = {expr: internal("centre", number) for number, expr in enumerate(centred)}
        self.formulas = {symbol: self._formula(*moment) for moment, symbol in moments.items()}

    @property
    def expectations(self) -> tuple[Expectation, ...]:
        return tuple(Expectation(symbol, expr, is_payoff=False) for expr, symbol in self._means.items())

    @property
    def centres(self) -> tuple[Centre, ...]:
        return tuple(Centre(symbol, of=expr) for expr, symbol in self._centres.items())

    def _formula(self, a: Expr, b: Expr | None = None) -> Expr:
        if b is None:
            centre = self._centres.get(a, fn.ZERO)
            return self._mean(a - centre) + centre
        a, b = a - self._centres[a], b - self._centres[b]
        product_of_means = self._mean(a) * self._mean(b)
        return self._mean(a * b) - product_of_means

    def _mean(self, integrand: Expr) -> Symbol:
        return self._means.setdefault(integrand, internal("mean", self._first + len(self._means)))
