"""`dX = … dt + … dW` as on paper → states, drift and diffusion."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.problem.functionals import refuse_functionals
from vrcli.problem.names import checked_name
from vrcli.symbolic.algebra import depends
from vrcli.symbolic.functions import ONE, ZERO, Expr, Symbol, at_date, internal
from vrcli.symbolic.operations import checked, multiply
from vrcli.symbolic.printing import show
from vrcli.symbolic.scope import Meaning, Reader, Scope
from vrcli.symbolic.syntax import Node, parse_equation, without_time

_DT = internal("dt")
_NUMBERED = re.compile(r"dW[_\[]?([0-9]{1,9})\]?")
_FORM = "Write each term as a coefficient times dt or times one dW."


@dataclass(frozen=True)
class Coefficients:
    drift: tuple[Expr, ...]
    diffusion: tuple[tuple[Expr, ...], ...]
    drivers: tuple[str, ...]


def read_states(
    equations: Sequence[str], scope: Scope, defined: Container[str]
) -> tuple[tuple[Symbol, ...], dict[str, Meaning]]:
    """Returns the states in the order of their equations, and the names that stand for them.

    `defined` has the names of the parameters and definitions, which may multiply a differential.
    """
    states: list[Symbol] = []
    names: dict[str, Meaning] = {}
    reader = Reader(scope)
    for line, text in enumerate(equations):
        with at(line):
            for equation in reader.unrolled(parse_equation(text)):
                differential = _left_side(equation, defined).differential
                name, index = checked_name(differential.text[1:], scope.names), reader.index_of(differential)
                state = sp.Symbol(name if index is None else f"{name}[{index}]")
                if state in states:
                    raise ConfigError(f"{state} has two equations", "Keep one.")
                if name in names and (index is None or not isinstance(names[name], dict)):
                    raise ConfigError(f"'{name}' is used both with and without an index")
                names[name] = state if index is None else {**names.get(name, {}), index: state}
                states.append(state)
                _check_dimension(len(states), "states")
    return tuple(states), names


def read_coefficients(equations: Sequence[str], scope: Scope, defined: Container[str]) -> Coefficients:
    drivers: dict[int | str, Symbol] = {}
    earlier: dict[str, Meaning] = {}

    def differential(name: str, index: int | None) -> Meaning | None:
        if not name.startswith("dW"):
            return _DT if name == "dt" else earlier.get(name)
        label = name if index is None else f"{name}[{index}]"
        numbered = _NUMBERED.fullmatch(label)
        symbol = drivers.setdefault(int(numbered[1]) if numbered else label, internal(label))
        _check_dimension(len(drivers), "Brownian motions")
        return symbol if index is None else {index: symbol}

    reader, rows = Reader(scope, differential), []
    for line, text in enumerate(equations):
        with at(line):
            for equation in reader.unrolled(parse_equation(text)):
                left, factors, marks = _left_side(equation, defined)
                right = reader.read(equation.children[1])
                right = scope.defined(checked(multiply([right, *map(reader.read, factors)], marks)))
                rows.append(_linear_form(right, {_DT, *drivers.values()}))
                refuse_functionals(rows[-1].values())
                index = reader.index_of(left)
                earlier[left.text] = right if index is None else {**earlier.get(left.text, {}), index: right}
    in_number_order = all(isinstance(key, int) for key in drivers)
    ordered = [drivers[key] for key in (sorted(drivers) if in_number_order else drivers)]
    return Coefficients(
        drift=tuple(row.get(_DT, ZERO) for row in rows),
        diffusion=tuple(tuple(row.get(driver, ZERO) for driver in ordered) for row in rows),
        drivers=tuple(map(show, ordered)),
    )


def _check_dimension(count: int, what: str) -> None:
    if count > limits.DIMENSION:
        raise ConfigError(f"the dimension is over the limit of {limits.DIMENSION} {what}")


class _LeftSide(NamedTuple):
    """The right side is multiplied or divided by the `factors`, as `marks` say, to leave the differential."""

    differential: Node
    factors: list[Node]
    marks: list[str]


def _left_side(equation: Node, defined: Container[str]) -> _LeftSide:
    """Reads dX, or a product with one such factor, as in dS/S and m*dv."""
    side = equation.children[0]
    factors = list(side.children) if side.kind == "product" else [side]
    marks = ["*", *side.marks] if side.kind == "product" else ["*"]
    candidates = [
        position
        for position, name in enumerate(map(without_time, factors))
        if marks[position] == "*" and name.kind in ("name", "index") and re.match("d.", name.text)
    ]
    if not candidates or "%" in marks:
        fix = "Write dX = …, dX[i] = …, dX/X = … or m*dX = …."
        raise ConfigError("the left side is not a state's differential", fix)
    # In delta*dv both names start with d.
    position = max(candidates, key=lambda position: (factors[position].text not in defined, position))
    left = without_time(factors.pop(position))
    del marks[position]
    if left.text.startswith("dW"):
        raise ConfigError(
            f"{left.text} is a Brownian motion", "Give the state a name that does not start with W."
        )
    return _LeftSide(left, factors, ["/" if mark == "*" else "*" for mark in marks])


def _linear_form(expr: Expr, differentials: set[Symbol]) -> dict[Symbol, Expr]:
    if expr == 0:
        return {}
    if isinstance(expr, at_date) and depends(expr, differentials):
        raise ConfigError("a differential cannot be taken at a date", "Write dW or dW(t).")
    if expr in differentials:
        return {expr: ONE}
    if not depends(expr, differentials):
        raise ConfigError(f"the term {show(expr)[:80]} has no differential", "Multiply it by dt or by a dW.")
    if expr.is_Add:
        parts: dict[Symbol, list[Expr]] = {}
        for term in expr.args:
            for differential, coefficient in _linear_form(term, differentials).items():
                parts.setdefault(differential, []).append(coefficient)
        return {differential: sp.Add(*terms) for differential, terms in parts.items()}
    carriers = [factor for factor in expr.args if depends(factor, differentials)]
    if expr.is_Mul and len(carriers) == 1:
        scale = sp.Mul(*(factor for factor in expr.args if factor != carriers[0]))
        return {key: scale * value for key, value in _linear_form(carriers[0], differentials).items()}
    if expr.is_Mul or (expr.is_Pow and expr.exp > 1):
        raise ConfigError(f"the term {show(expr)[:80]} has two differentials", _FORM)
    raise ConfigError(f"the term {show(expr)[:80]} is not linear in the differentials", _FORM)
