"""Syntax tree → SymPy, given what each name stands for."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.symbolic import functions as fn
from vrcli.symbolic import hints, operations
from vrcli.symbolic.algebra import evaluate, extent, has_functional, variables
from vrcli.symbolic.budget import current_budget
from vrcli.symbolic.functions import Expr, Symbol
from vrcli.symbolic.printing import show
from vrcli.symbolic.syntax import Node, parse

Text = str | int | float
Meaning = Expr | Mapping[int, Expr]
Fallback = Callable[[str, int | None], Meaning | None]

_CHAINS = {"sum": operations.add, "comparison": operations.compare}
_CONSTANTS = dict.fromkeys(("pi", "π"), fn.number(math.pi))
_ROUNDING, _WIDEST_SNAP = 1e-12, 1e-7


@dataclass(frozen=True)
class Scope:
    """`names` maps a name to an expression, or to expressions by index. `values` holds the parameters."""

    names: Mapping[str, Meaning] = field(default_factory=dict)
    values: Mapping[Symbol, float] = field(default_factory=dict)

    def including(self, **names: Meaning) -> "Scope":
        return replace(self, names={**self.names, **names})

    def expression(self, text: Text) -> Expr:
        return self.defined(Reader(self).read(parse(str(text))))

    def number(self, text: Text) -> float:
        if isinstance(text, int | float) and abs(text) < 1e308:
            return float(text)
        return self.value(Reader(self).read(parse(str(text))))

    def is_constant(self, expr: Expr) -> bool:
        return all(x in self.values for x in variables(expr)) and not has_functional(expr)

    def value(self, expr: Expr) -> float:
        if not self.is_constant(expr):
            moving = min((show(x) for x in variables(expr) if x not in self.values), default="it")
            raise ConfigError(f"a number is needed here, but '{moving}' varies along a path")
        if not math.isfinite(value := evaluate(expr, self.values)):
            named = ", ".join(sorted(f"{show(x)} = {self.values[x]:g}" for x in variables(expr))[:6])
            shown = show(expr)[:80] if extent(expr)[0] < 100 else "the value"
            raise ConfigError(f"{shown} is not a finite real number at {named}")
        return value

    def defined(self, expr: Expr) -> Expr:
        """The expression, once each part of it that the parameters fix is known to have a value."""
        pending, seen = [expr], set()
        while pending:
            if (part := pending.pop()).args and part not in seen:
                seen.add(part)
                if self.is_constant(part):
                    self.value(part)
                else:
                    pending += part.args
        return expr

    def whole(self, expr: Expr, role: str) -> int:
        if expr.is_Integer:
            return int(expr)
        if not (value := _snapped(self.value(expr))).is_integer():
            raise ConfigError(f"{role} must be a whole number, not {value:g}")
        return int(value)

    def size(self, text: Text) -> int:
        """The value rounded up."""
        return math.ceil(_snapped(self.number(text)))

    def floor(self, expr: Expr) -> Expr:
        return (
            sp.Integer(math.floor(_snapped(self.value(expr)))) if self.is_constant(expr) else fn.floor(expr)
        )


def _snapped(value: float) -> float:
    """The whole number that the value misses only by rounding error, as 49 * (1/49) misses 1."""
    is_near = abs(value - round(value)) <= min(_ROUNDING * abs(value), _WIDEST_SNAP)
    return float(round(value)) if is_near else value


class Reader:
    """One walk over syntax trees, with a bound on its work. `fallback` resolves names the scope lacks."""

    def __init__(self, scope: Scope, fallback: Fallback | None = None) -> None:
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
        operands = [self.read(child) for child in node.children]
        if node.kind == "power":
            return operations.checked(operations.raised(operands[0], self.exponent(operands[1])))
        # Sums and products are flattened, so a long one that has a name costs its length at each use.
        self.budget.spend(sum(len(operand.args) // 4 for operand in operands))
        if node.kind == "product":
            return operations.checked(operations.multiply(operands, node.marks, self.scope.floor))
        return operations.checked(_CHAINS[node.kind](operands, node.marks))

    def index_of(self, node: Node) -> int | None:
        return self.scope.whole(self.read(node.children[0]), "an index") if node.children else None

    def unrolled(self, node: Node) -> Iterator[Node]:
        """The body of a `for`, once for each value of its index, which is bound meanwhile."""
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

    def exponent(self, expr: Expr) -> Expr:
        """A parameter that makes a power a plain product is part of the problem's structure."""
        if not expr.is_Number and self.scope.is_constant(expr):
            value = fn.number(self.scope.value(expr))
            if operations.is_multiplied_out(value):
                return value
        return expr

    def call(self, node: Node) -> Expr:
        repeats = any(child.kind == "for" for child in node.children)
        try:
            apply = operations.function(node.text, len(node.children), repeats)
        except ConfigError as error:
            if node.text in self.scope.names:
                error.fix = f"To multiply, write {node.text}*(…); to index, {node.text}[…]."
            raise
        if apply is fn.where:
            condition, branches = self.read(node.children[0]), node.children[1:]
            if self.scope.is_constant(condition):
                # Only the branch taken is read: the other may hold an index out of range.
                return self.read(branches[0 if self.scope.value(condition) else 1])
            return fn.where(condition, *map(self.read, branches))
        arguments = [self.read(body) for child in node.children for body in self.unrolled(child)]
        self.budget.spend(sum(len(argument.args) // 4 for argument in arguments))
        if apply is operations.ceil:
            return operations.ceil(arguments[0], self.scope.floor)
        return (self.scope.floor if apply is fn.floor else apply)(*arguments)

    def lookup(self, name: str, index: int | None) -> Expr:
        meaning = self.indices.get(name, self.scope.names.get(name))
        if meaning is None and self.fallback:
            meaning = self.fallback(name, index)
        if meaning is None:
            meaning = _CONSTANTS.get(name)
        if meaning is None:
            raise hints.unknown_name(name, [*self.scope.names, *self.indices])
        if not isinstance(meaning, Mapping):
            if index is not None:
                raise ConfigError(f"'{name}' is a single value and takes no index")
            return meaning
        if index is not None and index in meaning:
            return meaning[index]
        cause = (
            f"'{name}' needs an index" if index is None else f"the index of {name}[{index}] is out of range"
        )
        raise ConfigError(cause, f"It has {name}[{min(meaning)}] to {name}[{max(meaning)}].")
