"""Bindings say how a problem's numbers follow from its parameters, so that these can be changed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.problem.correlation import Correlation
from vrcli.symbolic import spelling
from vrcli.symbolic.algebra import depends, derivative, evaluate, variables
from vrcli.symbolic.folding import Fold
from vrcli.symbolic.functions import HORIZON, Expr, Symbol
from vrcli.symbolic.printing import show
from vrcli.symbolic.syntax import normalise
from vrcli.symbolic.tables import TableSymbol


@dataclass(frozen=True, eq=False)
class Bindings:
    """`formulas` gives each derived number as an expression of parameters, after those that it uses.

    Its keys are parameters, the horizon and states. Here, and in every mapping of values below, a state
    stands for its initial value. `folds` (see `symbolic.folding`) and `correlation` record where a value
    decided the form of the model.
    """

    formulas: Mapping[Symbol, Expr] = field(default_factory=dict)
    folds: tuple[Fold, ...] = ()
    correlation: Correlation | None = None

    @cached_property
    def structural(self) -> frozenset[Symbol]:
        """The parameters that reach a count, an index, a date or another fold, directly or through others."""
        return self._behind(self.folds)

    @cached_property
    def never_free(self) -> frozenset[Symbol]:
        """The structural parameters that would decide the structure even if they were named in `free`."""
        return self._behind([fold for fold in self.folds if not fold.is_optional])

    def _behind(self, folds: Sequence[Fold]) -> frozenset[Symbol]:
        found = set().union(*(variables(fold.expr) for fold in folds))
        for symbol, formula in reversed(list(self.formulas.items())):
            if symbol in found:
                found |= variables(formula)
        return frozenset(found)

    def moved(
        self, values: Mapping[Symbol, float], changes: Mapping[Symbol, float]
    ) -> tuple["Bindings", dict[Symbol, float]]:
        """Returns the bindings and all the values after some changes. A changed number loses its formula."""
        new = {**values, **changes}
        changed = {symbol for symbol in changes if new[symbol] != values[symbol]}
        formulas = {symbol: formula for symbol, formula in self.formulas.items() if symbol not in changes}
        for symbol, formula in formulas.items():
            if depends(formula, changed):
                new[symbol] = evaluate(formula, new)
                changed.add(symbol)
        for symbol in changed:
            if not isinstance(symbol, TableSymbol) and not math.isfinite(new[symbol]):
                raise ConfigError(f"{show(symbol)} is not a finite real number at these values")
        for fold in self.folds:
            if depends(fold.expr, changed):
                before, after = (fold.outcome(evaluate(fold.expr, point)) for point in (values, new))
                if before != after:
                    raise _structure_changes(variables(fold.expr) & changed, fold.role)
        if self.correlation and any(depends(entry, changed) for entry in self.correlation.formulas):
            if (hidden := self.correlation.hidden_values(new)) is None:
                used = changed & set().union(*map(variables, self.correlation.formulas))
                raise _structure_changes(used, "which entries of the correlation are 0, 1 or equal")
            new |= hidden
        return self if len(formulas) == len(self.formulas) else replace(self, formulas=formulas), new

    def slopes(self, values: Mapping[Symbol, float], symbol: Symbol) -> dict[Symbol, float]:
        """Returns the total derivative, with respect to one number, of that number and all that follow it.

        These are derived parameters, the horizon, initial values and the correlation's hidden parameters.
        """
        for fold in self.folds:
            if fold.rule == "value" and depends(fold.expr, self._followers(symbol)):
                raise _structure_changes({symbol}, fold.role)
        slopes = {symbol: 1.0}
        for derived, formula in self.formulas.items():
            if derived != symbol and (used := variables(formula) & slopes.keys()):
                slopes[derived] = math.fsum(
                    evaluate(derivative(formula, x), values) * slopes[x] for x in used
                )
        if self.correlation:
            used = frozenset().union(*map(variables, self.correlation.formulas))
            for parameter in sorted(used & slopes.keys(), key=str):
                for hidden, slope in self.correlation.slopes(values, parameter).items():
                    slopes[hidden] = slopes.get(hidden, 0.0) + slope * slopes[parameter]
        return slopes

    def _followers(self, symbol: Symbol) -> set[Symbol]:
        found = {symbol}
        for derived, formula in self.formulas.items():
            if depends(formula, found):
                found.add(derived)
        return found


def symbol_named(name: str | Symbol, values: Mapping[Symbol, float]) -> Symbol:
    """Returns the parameter or the state of that name.

    T is the horizon, unless it is a parameter of its own.
    """
    symbol = sp.Symbol(normalise(name).replace(" ", "")) if isinstance(name, str) else name
    if symbol in values:
        return symbol
    if symbol.name == "T":
        return HORIZON
    known = [x.name for x in values if not x.name.startswith("$")]
    if entries := [other for other in known if other.startswith(f"{symbol.name}[")]:
        raise ConfigError(f"'{name}' needs an index", f"It has {entries[0]} to {entries[-1]}.")
    raise ConfigError(f"'{name}' is neither a parameter nor a state", spelling.correction(symbol.name, known))


def _structure_changes(symbols: set[Symbol] | frozenset[Symbol], role: str) -> ConfigError:
    cause = f"changing '{min(map(show, symbols))}' would alter the problem's structure: it decides {role}"
    return ConfigError(cause, "Load the problem again with the new value.")
