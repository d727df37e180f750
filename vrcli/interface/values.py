"""This module checks the values that a user gives to a plan, and moves the plan's problem to them."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from vrcli.errors import ConfigError, at
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.symbolic.calendar_dates import refuse_calendar_date
from vrcli.symbolic.functions import Symbol
from vrcli.symbolic.syntax import normalise


def problem_at(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """Returns the problem at these values. A whole list, indexed state or table may be given at once."""
    if not hasattr(values, "items"):
        raise ConfigError("a plan takes a mapping from names to values", 'For example, {"sigma": 0.3}.')
    changes: dict[str | Symbol, Any] = {}
    whole: dict[str | Symbol, Any] = {}
    families = _families(problem)
    for key, given in values.items():
        name = normalise(str(key)).replace(" ", "").removesuffix("(0)")
        if name in problem.tables:
            whole[name] = _numbers(name, given, problem.tables[name].values.shape)
        elif members := families.get(name):
            if members[0] in problem.model.states and np.isscalar(given):
                given = [given] * len(members)
            whole |= zip(members, _numbers(name, given, (len(members),)).tolist(), strict=True)
        else:
            changes[name] = float(_numbers(name, given, ()))
    moved = problem.with_values(whole | changes)
    if moved.horizon != problem.horizon and (problem.dates or problem.is_open_ended):
        fix = "Load the problem again with the new value."
        raise ConfigError("these values move the horizon of a problem with dates, or with no end", fix)
    return moved.with_own_boundaries()


@functools.lru_cache(maxsize=64)
def _families(problem: Problem) -> dict[str, list[Symbol]]:
    """Returns the entries of each list parameter and indexed state, in the order of their indices."""
    known = problem.start.keys()
    return {
        name: [meaning[index] for index in sorted(meaning)]
        for name, meaning in problem.scope.names.items()
        if isinstance(meaning, Mapping) and known >= set(meaning.values())
    }


def _numbers(name: str, given: Any, shape: tuple[int, ...]) -> Array:
    try:
        numbers = np.asarray(given)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "fiu" or numbers.shape != shape:
        if numbers.dtype.kind in "MOU":
            with at(name):
                refuse_calendar_date(" ".join(map(str, numbers.flat)))
        wanted = f"{' × '.join(map(str, shape))} numbers" if shape else "a number"
        raise ConfigError(f"'{name}' takes {wanted}, not {repr(given)[:60]}")
    return numbers.astype(float)
