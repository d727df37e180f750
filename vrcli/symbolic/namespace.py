"""A namespace says what each name stands for, and gives the values of expressions of parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.symbolic import functions as fn
from vrcli.symbolic import operations
from vrcli.symbolic.algebra import depends, evaluate, extent, has_functional, variables
from vrcli.symbolic.draws import Drawn
from vrcli.symbolic.folding import MULTIPLIED_OUT, Fold, Rule, snapped
from vrcli.symbolic.functions import Expr, Symbol
from vrcli.symbolic.printing import show
from vrcli.symbolic.tables import TableSymbol

Meaning = Expr | Mapping[int, Expr]
Entry: TypeAlias = Any
"""An entry is an expression, or a float where the config has a plain number."""


@dataclass(frozen=True)
class Namespace:
    """`names` maps a name to an expression, or to expressions by index. `values` holds the parameters.

    A table is a parameter too, whose value is a `Table`.
    The values of the `free` parameters never decide the form of an expression. While a problem is being
    built, `folds` collects the places where other values did. `drawn` says how often a random draw
    that is read here is made, and is None where none is allowed.
    """

    names: Mapping[str, Meaning] = field(default_factory=dict)
    values: Mapping[Symbol, Any] = field(default_factory=dict)
    free: frozenset[Symbol] = frozenset()
    folds: dict[Fold, None] | None = None
    drawn: Drawn | None = None

    def is_constant(self, expr: Expr) -> bool:
        return all(x in self.values for x in variables(expr)) and not has_functional(expr)

    def can_fold(self, expr: Expr) -> bool:
        """Returns whether the expression's value is known, and may decide the form of what is around it."""
        return self.is_constant(expr) and not depends(expr, self.free)

    def value(self, expr: Entry) -> float:
        if isinstance(expr, float):
            return expr
        if isinstance(expr, list):
            raise ConfigError("a number is needed here, not a list")
        if not self.is_constant(expr):
            moving = min((show(x) for x in variables(expr) if x not in self.values), default="it")
            raise ConfigError(f"a number is needed here, but '{moving}' varies along a path")
        if not math.isfinite(value := evaluate(expr, self.values)):
            numbers = [x for x in variables(expr) if not isinstance(x, TableSymbol)]
            named = ", ".join(sorted(f"{show(x)} = {self.values[x]:g}" for x in numbers)[:6])
            shown = show(expr)[:80] if extent(expr)[0] < 100 else "the value"
            raise ConfigError(f"{shown} is not a finite real number at {named}")
        return value

    def fixed(self, expr: Entry, role: str, rule: Rule = "value") -> float:
        """Returns the value of an expression that decides the problem's structure, and records the fold."""
        value = self.value(expr)
        if self.folds is not None and not isinstance(expr, float) and variables(expr):
            if free := sorted(map(show, variables(expr) & self.free)):
                cause = f"'{free[0]}' cannot be varied, because it decides {role}"
                raise ConfigError(cause, "Load the problem once for each of its values.")
            self.folds[Fold(expr, rule, role)] = None
        return value

    def defined(self, expr: Expr) -> Expr:
        """Returns the expression, once each part of it that the parameters fix is known to have a value."""
        pending, seen = [expr], set()
        while pending:
            if (part := pending.pop()).args and part not in seen:
                seen.add(part)
                if self.is_constant(part):
                    self.value(part)
                elif isinstance(part, fn.where) and self.is_constant(part.args[0]):
                    pending.append(part.args[1] if self.value(part.args[0]) else part.args[2])
                else:
                    pending += part.args
        return expr

    def whole(self, expr: Entry, role: str) -> int:
        if isinstance(expr, sp.Integer):
            return int(expr)
        if not (value := snapped(self.fixed(expr, role))).is_integer():
            raise ConfigError(f"{role} must be a whole number, not {value:g}")
        return int(value)

    def floor(self, expr: Expr) -> Expr:
        if not self.can_fold(expr):
            return fn.floor(expr)
        return sp.Integer(math.floor(snapped(self.fixed(expr, "a floor or a remainder", "floor"))))

    def power(self, base: Expr, exponent: Expr) -> Expr:
        """Returns base^exponent. A parameter that makes it a plain product is part of the structure."""
        if not exponent.is_Number and self.can_fold(exponent):
            value = fn.number(self.value(exponent))
            if operations.is_multiplied_out(value):
                self.fixed(exponent, MULTIPLIED_OUT)
                exponent = value
        return operations.raised(base, exponent)
