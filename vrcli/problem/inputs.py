"""An input is a number that a derivative can be taken in: a parameter, an initial value or a table's entry.

This module reads `wrt`, whose names each stand for one input or for several.
"""

import itertools
import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.problem.bindings import symbol_named
from vrcli.problem.model import HORIZON
from vrcli.problem.problem import Problem
from vrcli.problem.tables import entry_named
from vrcli.symbolic.syntax import normalise

Derivative = tuple[str, ...]
"""A derivative is named by its one input, or by the two of a second derivative."""

_ALL = "all"
_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")


def with_wrt(
    build: Callable[[Collection[str]], Problem],
    given: Sequence[str | Sequence[str]],
    parameters: Collection[str],
) -> Problem:
    """Returns the problem that `build` makes with the inputs free, and with its derivatives listed."""
    with at("wrt"):
        asked = [_names(item) for item in given]
    if (_ALL,) in asked and _ALL not in parameters:
        every = _every_input(build(()), has_parameter_t="T" in parameters)
        asked = [each for item in asked for each in (every if item == (_ALL,) else [item])]
    names = list(dict.fromkeys(name for item in asked for name in item))
    try:
        problem = build(names)
    except ConfigError as error:
        build(())  # any fault of the problem itself comes first
        raise ConfigError(error.cause, error.fix, ("wrt",)) from None
    with at("wrt"):
        members = {name: _members(name, problem) for name in names}
        _require_few([[len(members[name]) for name in item] for item in asked], problem)
        wrt = dict.fromkeys(each for item in asked for each in itertools.product(*map(members.get, item)))  # type: ignore[arg-type]
        for name in names:
            # The entries of a table are all alike in this.
            for member in members[name][: 1 if name in problem.tables else None]:
                _require_variable(member, problem)
        if problem.exercise and (pairs := [each for each in wrt if len(each) > 1]):
            cause = f"the second derivative '{','.join(pairs[0])}' cannot be taken with `exercise`"
            raise ConfigError(cause, "It depends on how the policy moves. Ask for first derivatives.")
    return replace(problem, wrt=tuple(wrt))


def value_of(name: str, problem: Problem) -> float:
    """Returns the present value of an input."""
    if found := entry_named(name, problem.tables):
        table, entry = found
        return float(table.values[table.entries[entry]])
    start = problem.start
    return start[symbol_named(name, start)]


def _names(item: str | Sequence[str]) -> Derivative:
    text = item if isinstance(item, str) else ",".join(item)
    names = tuple(_COMMA_OUTSIDE_BRACKETS.split(normalise(text).replace(" ", "")))
    if len(names) > 2 or not all(names):
        fix = "A pair is a second derivative. Give each first derivative as an item, or a --wrt, of its own."
        raise ConfigError(f"'{text[:80]}' is neither a name nor a pair of names", fix)
    return tuple(name.removesuffix("(0)") for name in names)


def _members(name: str, problem: Problem) -> list[str]:
    """Returns the inputs that a name stands for."""
    if name in problem.tables:
        return list(problem.tables[name].entries)
    if entry_named(name, problem.tables):
        return [name]
    start = problem.start
    if entries := [x.name for x in start if x.name.startswith(f"{name}[")]:
        return entries
    symbol_named(name, start)
    return [name]


def _every_input(problem: Problem, has_parameter_t: bool) -> list[Derivative]:
    """Returns the initial values, the tables, and the plain parameters that decide no structure."""
    model, bindings = problem.model, problem.bindings
    drawn = {symbol for symbol, _ in model.random_starts}
    left_out = bindings.never_free | bindings.formulas.keys()
    names = [x.name for x in model.states if x not in drawn]
    for symbol in problem.scope.values:
        if symbol == HORIZON:
            is_given = has_parameter_t and problem.scope.names.get("T") == HORIZON
            if is_given and symbol not in left_out and not problem.dates and not problem.is_open_ended:
                names.append("T")
        elif symbol not in left_out and not symbol.name.startswith("$"):
            names.append(symbol.name)
    names += [name for name, table in problem.tables.items() if table.symbol not in left_out]
    return [(name,) for name in names]


def _require_variable(name: str, problem: Problem) -> None:
    if HORIZON in problem.slopes(name) and (problem.dates or problem.is_open_ended):
        kind = "no end" if problem.is_open_ended else "dates"
        raise ConfigError(f"'{name}' cannot be varied, because it is the horizon of a problem with {kind}")


def _require_few(sizes: Sequence[Sequence[int]], problem: Problem) -> None:
    """`sizes` has the number of inputs behind each name of each item."""
    count, fix = sum(map(math.prod, sizes)), "Name single entries, such as S[2]."
    if count * len(problem.model.outputs) > limits.DERIVATIVES:
        cause = f"{count:,} derivatives of each output are over the limit of {limits.DERIVATIVES:,} in all"
        raise ConfigError(cause, fix)
    if (second := sum(math.prod(item) for item in sizes if len(item) > 1)) > limits.SECOND_DERIVATIVES:
        raise ConfigError(
            f"{second:,} second derivatives are over the limit of {limits.SECOND_DERIVATIVES:,}", fix
        )
