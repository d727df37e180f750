"""The reader turns a syntax tree into a SymPy expression, in the names of a scope."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.symbolic import draws, hints, logic, operations
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, substitute
from vrcli.symbolic.budget import current_budget
from vrcli.symbolic.dates import read_date, read_dates
from vrcli.symbolic.functions import HORIZON, TIME, Expr
from vrcli.symbolic.lookup import look_up
from vrcli.symbolic.namespace import Meaning, Namespace
from vrcli.symbolic.syntax import Node, without_time
from vrcli.symbolic.tables import TableSymbol

Fallback = Callable[[str, int | None], Meaning | None]

CONSTANTS = dict.fromkeys(("pi", "π"), fn.number(math.pi))
_CHAINS = {"sum": operations.add, "comparison": operations.compare}
_ON_DATES = (fn.average, fn.running_min, fn.running_max)


class Reader:
    """A reader walks syntax trees, with a bound on its work. `fallback` resolves names the scope lacks."""

    def __init__(self, scope: Namespace, fallback: Fallback | None = None) -> None:
        self.scope = scope
        self.fallback = fallback
        self.indices: dict[str, Expr] = {}
        self.budget = current_budget()

    def read(self, node: Node) -> Expr:
        self.budget.spend()
        if node.kind == "number":
            return operations.literal(node.text)
        if node.kind in ("name", "index"):
            return self.lookup(node.text, self.index_of(node))
        if node.kind == "call":
            return operations.checked(self.call(node))
        if node.kind == "at":
            return operations.checked(self.at_time(node))
        if node.kind == "list":
            raise ConfigError(
                "a list stands where a single value is needed",
                "To group, use round brackets; to round down, floor(x).",
            )
        operands = [self.read(child) for child in node.children]
        if node.kind == "power":
            return operations.checked(self.scope.power(*operands))
        # Sums and products are flattened, so a long one that has a name costs its length at each use.
        self.budget.spend(sum(len(operand.args) // 4 for operand in operands))
        if node.kind == "product":
            return operations.checked(operations.multiply(operands, node.marks, self.scope.floor))
        if node.kind in ("and", "or", "not"):
            return operations.checked(logic.combine(node.kind, operands, self.scope))
        return operations.checked(_CHAINS[node.kind](operands, node.marks))

    def entries(self, node: Node) -> Expr | list[Any]:
        """Reads a value, or a list: one in brackets, a body with a `for`, or the name of one."""
        if node.kind in ("list", "for"):
            items = node.children if node.kind == "list" else (node,)
            return [self.entries(body) for item in items for body in self.unrolled(item)]
        if node.kind == "name" and isinstance(named := self.meaning(node.text), Mapping):
            self.budget.spend(len(named))
            return [named[index] for index in sorted(named)]
        return self.read(node)

    def index_of(self, node: Node) -> int | None:
        return self.scope.whole(self.read(node.children[0]), "an index") if node.children else None

    def unrolled(self, node: Node) -> Iterator[Node]:
        """Yields the body of a `for`, once for each value of its index, which is bound meanwhile."""
        if node.kind != "for":
            yield node
            return
        body, *bounds = node.children
        first, last = (self.scope.whole(self.read(bound), "a range's end") for bound in bounds)
        if last - first >= limits.INDEX_RANGE:
            span = f"{float(first):.12g}..{float(last):.12g}"
            raise ConfigError(f"the range {span} is over the limit of {limits.INDEX_RANGE:,} values")
        outer = self.indices
        for index in range(first, last + 1):
            before = self.budget.spent
            self.budget.spend()
            self.indices = {**outer, node.text: sp.Integer(index)}
            yield from self.unrolled(body)
            # Half, as the later rounds of a triangular sum are shorter.
            self.budget.foresee((self.budget.spent - before) * (last - index) // 2)
        self.indices = outer

    def table_call(self, table: TableSymbol, node: Node) -> Expr:
        def is_shared(expr: Expr) -> bool:
            return self.scope.is_constant(substitute(expr, {TIME: HORIZON}))

        arguments = [self.read(body) for child in node.children for body in self.unrolled(child)]
        return look_up(self.scope.values[table], arguments, is_shared)

    def call(self, node: Node) -> Expr:
        if isinstance(table := self.indices.get(node.text, self.scope.names.get(node.text)), TableSymbol):
            return self.table_call(table, node)
        if not operations.is_function(node.text) and self.meaning(node.text) is not None:
            return self.at_time(Node("at", children=(Node("name", node.text), *node.children)))
        if node.text in draws.DISTRIBUTIONS:
            return self.draw(node)
        repeats = any(child.kind == "for" for child in node.children)
        apply = operations.function(node.text, len(node.children), repeats)
        if apply is fn.where:
            condition, branches = self.read(node.children[0]), node.children[1:]
            if self.scope.can_fold(condition):
                # Only the branch taken is read: the other may hold an index out of range.
                holds = self.scope.fixed(condition, "the branch of a `where`", "truth")
                return self.read(branches[0 if holds else 1])
            return fn.where(condition, *map(self.read, branches))
        if apply in _ON_DATES and len(node.children) == 2:
            return apply(self.read(node.children[0]), read_dates(self.entries(node.children[1]), self.scope))
        arguments = [self.read(body) for child in node.children for body in self.unrolled(child)]
        self.budget.spend(sum(len(argument.args) // 4 for argument in arguments))
        if apply is operations.ceil:
            return operations.ceil(arguments[0], self.scope.floor)
        return (self.scope.floor if apply is fn.floor else apply)(*arguments)

    def draw(self, node: Node) -> Expr:
        if any(child.kind == "for" for child in node.children):
            raise ConfigError(f"{node.text} takes no 'for'", "Put the whole draw before the `for`.")
        arguments = [self.read(child) for child in node.children]
        drawn = draws.new_draw(node.text, arguments, self.scope.drawn)
        distribution = draws.DISTRIBUTIONS[node.text]
        spread = distribution.spread(*arguments)
        if self.scope.is_constant(spread) and self.scope.value(spread) < 0:
            raise ConfigError(
                f"in {node.text}({', '.join(distribution.arguments)}), {distribution.requirement}"
            )
        return drawn

    def at_time(self, node: Node) -> Expr:
        """Reads a name with a time in brackets after it: `r(t)` is r, and `S(0.5)` is S at that date."""
        named, *arguments = node.children
        expr = self.read(named)
        if named == Node("name", "t"):
            raise hints.not_a_function("t", varies=False)
        if without_time(node) == named and "t" not in self.indices:
            self.lookup("t", None)
            return expr
        if len(arguments) != 1 or arguments[0].kind == "for" or self.scope.is_constant(expr):
            raise hints.not_a_function(named.text, varies=not self.scope.is_constant(expr))
        time = self.read(arguments[0])
        if not self.scope.is_constant(time):
            if depends(time, [TIME]):
                raise hints.delay(named.text)
            raise hints.not_a_function(named.text, varies=True)
        date = read_date(time, self.scope)
        if self.scope.is_constant(at_that_time := substitute(expr, {TIME: time})):
            return at_that_time
        return fn.at_date(expr, fn.Dates((date,), f"{date:.10g}"))

    def meaning(self, name: str, index: int | None = None) -> Meaning | None:
        meaning = self.indices.get(name, self.scope.names.get(name))
        if meaning is None and self.fallback:
            meaning = self.fallback(name, index)
        return CONSTANTS.get(name) if meaning is None else meaning

    def lookup(self, name: str, index: int | None) -> Expr:
        meaning = self.meaning(name, index)
        if meaning is None:
            raise hints.unknown_name(name, [*self.scope.names, *self.indices])
        if isinstance(meaning, TableSymbol):
            example = f"{name}(t)" if len(meaning.axes) == 1 else f"{name}(t, X)"
            raise ConfigError(f"'{name}' is a table", f"Call it with its arguments, as in {example}.")
        if not isinstance(meaning, Mapping):
            if index is not None:
                raise ConfigError(f"'{name}' is a single value and takes no index")
            if self.scope.drawn is not draws.Drawn.PER_FIRING:
                draws.refuse_outside_events(name, meaning)
            return meaning
        if index is not None and index in meaning:
            return meaning[index]
        cause = (
            f"'{name}' needs an index" if index is None else f"the index of {name}[{index}] is out of range"
        )
        raise ConfigError(cause, f"It has {name}[{min(meaning)}] to {name}[{max(meaning)}].")
