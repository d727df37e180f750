"""SymPy → text in the expression language, for showing a problem as it was understood."""

import re
from collections.abc import Container

from vrcli.symbolic.algebra import variables
from vrcli.symbolic.functions import Dates, Expr, Symbol, at_date, in_cell, table_value
from vrcli.symbolic.tables import TableSymbol

_INFIX = {"less": "<", "at_most": "<=", "equal": "=="}
_SPELLED = {"absolute": "abs", "maximum": "max", "minimum": "min", "power": "pow"}


def show(expr: Expr, constants: Container[Symbol] = ()) -> str:
    """Text that reads back as the same value. In a product, factors made of `constants` come first."""
    if isinstance(expr, TableSymbol):
        return expr.label
    if isinstance(expr, table_value):
        _, table, *arguments = expr.args
        return f"{table.label}({', '.join(show(x, constants) for x in arguments)})"
    if isinstance(expr, in_cell):
        return f"({show(expr.args[0], constants)})"
    if expr.is_Symbol:
        return str(expr.name).removeprefix("$")
    if isinstance(expr, Dates):
        return str(expr.text)
    if isinstance(expr, at_date):
        watched, date = (show(arg, constants) for arg in expr.args)
        return f"{watched}({date})" if expr.args[0].is_Symbol else f"({watched})({date})"
    if expr.is_Add:
        terms = sorted((show(term, constants) for term in expr.args), key=_term_order)
        return terms[0] + "".join(f" - {x[1:]}" if x[0] == "-" else f" + {x}" for x in terms[1:])
    if expr.is_Number or expr.is_Mul or expr.is_Pow:
        return _product(expr, constants)
    name, args = type(expr).__name__, [show(arg, constants) for arg in expr.args]
    if name in _INFIX:
        return f"({args[0]} {_INFIX[name]} {args[1]})"
    return f"{_SPELLED.get(name, name)}({', '.join(args)})"


def _product(expr: Expr, constants: Container[Symbol]) -> str:
    coefficient, factors = expr.as_coeff_mul()
    is_fraction = coefficient.q % 5 and coefficient.q < 1000 and abs(coefficient.p) < 10**15
    top = str(abs(coefficient.p)) if is_fraction else repr(abs(float(coefficient)))
    above, below = [], [str(coefficient.q)] * bool(is_fraction and coefficient.q > 1)
    for factor in factors:
        base, exponent = factor.args if factor.is_Pow else (factor, 1)
        text = f"({show(base, constants)})" if base.is_Add else show(base, constants)
        text += f"^{abs(exponent)}" * (abs(exponent) != 1)
        if exponent < 0:
            below.append(text)
        else:
            above.append(
                (any(x not in constants for x in variables(base)), not base.is_Symbol, _natural(text), text)
            )
    numerator = "*".join([top] * (top != "1" or not above) + [entry[-1] for entry in sorted(above)])
    denominator = f"/({'*'.join(below)})" if len(below) > 1 else "".join(f"/{text}" for text in below)
    return "-" * bool(coefficient < 0) + numerator + denominator


def _term_order(text: str) -> tuple[bool, str]:
    return text[0] == "-", _natural(text)


def _natural(text: str) -> str:
    """A sort key that puts X[2] before X[10]."""
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(6), text)
