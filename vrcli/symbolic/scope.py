"""Syntax tree → SymPy, given what each name stands for."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError, did_you_mean
from vrcli.symbolic import functions as fn
from vrcli.symbolic import operations
from vrcli.symbolic.algebra import evaluate, variables
from vrcli.symbolic.functions import Expr, Symbol
from vrcli.symbolic.syntax import Node, parse

Text = str | int | float
Meaning = Expr | Mapping[int, Expr]
Fallback = Callable[[str, int | None], Meaning | None]

_CHAINS = {"sum": operations.add, "product": operations.multiply, "comparison": operations.compare}
_CONSTANTS = dict.fromkeys(("pi", "π"), fn.number(math.pi))
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Scope:
    """`names` maps a name to an expression, or to expressions by index. `values` holds the parameters."""

    names: Mapping[str, Meaning] = field(default_factory=dict)
    values: Mapping[Symbol, float] = field(default_factory=dict)

    def including(self, **names: Meaning) -> "Scope":
        return replace(self, names={**self.names, **names})

    def expression(self, text: Text) -> Expr:
        return Reader(self).read(parse(str(text)))

    def number(self, text: Text) -> float:
        return self.value(self.expression(text))

    def value(self, expr: Expr) -> float:
        if moving := sorted(map(str, variables(expr) - self.values.keys())):
            raise ConfigError(f"a number is needed here, but '{moving[0]}' varies along a path")
        if expr.has(fn.PathFunctional) or not math.isfinite(value := evaluate(expr, self.values)):
            raise ConfigError("the value is not a finite real number")
        return value

    def whole(self, expr: Expr, role: str) -> int:
        value = self.value(expr)
        if abs(value - round(value)) > _ROUNDING * abs(value):
            raise ConfigError(f"{role} must be a whole number, not {value:g}")
        return round(value)

    def size(self, text: Text) -> int:
        """The value rounded up, forgiving the rounding error of a float."""
        value = self.number(text)
        return round(value) if abs(value - round(value)) <= _ROUNDING * abs(value) else math.ceil(value)


class Reader:
    """One walk over syntax trees, with a bound on its work. `fallback` resolves names the scope lacks."""

    def __init__(self, scope: Scope, fallback: Fallback | None = None) -> None:
        self.scope = scope
        self.fallback = fallback
        self.indices: dict[str, Expr] = {}
        self.work = 0

    def read(self, node: Node) -> Expr:
        self.spend()
        if node.kind == "number":
            return operations.literal(node.text)
        if node.kind in ("name", "index"):
            return self.lookup(node.text, self.index_of(node))
        if node.kind == "call":
            return operations.checked(self.call(node))
        operands = [self.read(child) for child in node.children]
        if node.kind == "power":
            return operations.checked(operations.raised(operands[0], self.exponent(operands[1])))
        return operations.checked(_CHAINS[node.kind](operands, node.marks))

    def spend(self) -> None:
        self.work += 1
        if self.work > limits.EXPRESSION_TERMS:
            raise ConfigError(
                f"the expression unrolls to over the limit of {limits.EXPRESSION_TERMS:,} terms"
            )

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
            raise ConfigError(f"the range {first}..{last} is over the limit of {limits.INDEX_RANGE:,} values")
        outer = self.indices
        for index in range(first, last + 1):
            self.spend()
            self.indices = {**outer, node.text: sp.Integer(index)}
            yield from self.unrolled(body)
        self.indices = outer

    def is_constant(self, expr: Expr) -> bool:
        return variables(expr) <= self.scope.values.keys() and not expr.has(fn.PathFunctional)

    def exponent(self, expr: Expr) -> Expr:
        """A parameter that makes a power a plain product is part of the problem's structure."""
        if self.is_constant(expr):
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
        if apply is fn.where and self.is_constant(condition := self.read(node.children[0])):
            # Only the branch taken is read: the other may hold an index out of range.
            return self.read(node.children[1 if self.scope.value(condition) else 2])
        return apply(*(self.read(body) for child in node.children for body in self.unrolled(child)))

    def lookup(self, name: str, index: int | None) -> Expr:
        meaning = self.indices.get(name, self.scope.names.get(name))
        if meaning is None and self.fallback:
            meaning = self.fallback(name, index)
        if meaning is None:
            meaning = _CONSTANTS.get(name)
        if meaning is None:
            raise ConfigError(f"unknown name '{name}'", self.advice(name))
        if not isinstance(meaning, Mapping):
            if index is not None:
                raise ConfigError(f"'{name}' is a single value and takes no index")
            return meaning
        known = f"{name}[{min(meaning)}] to {name}[{max(meaning)}]"
        if index is None:
            raise ConfigError(f"'{name}' needs an index", f"It has {known}.")
        if index not in meaning:
            raise ConfigError(f"the index of {name}[{index}] is out of range", f"It has {known}.")
        return meaning[index]

    def advice(self, name: str) -> str:
        if name == "eps":
            return "It is known in an estimator's options, once `epsilon` is given."
        return did_you_mean(name, [*self.scope.names, *self.indices]) or "Define it under `parameters`."
