"""This module checks the values that a user gives to a plan, and moves the plan's problem to them."""

import functools
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from vrcli.errors import ConfigError, at
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.problem.inputs import value_of
from vrcli.symbolic.calendar_dates import refuse_calendar_date
from vrcli.symbolic.functions import Symbol
from vrcli.symbolic.syntax import normalise

Changes = dict[str | Symbol, Any]
"""Changes hold a number for each name or symbol, and an array for a whole table."""

# Values are rounded to a power of this factor times the model's own. An error changes about in proportion to
# a value, so a plan made 10% away stays within the 1.5ε at which it warns.
_ROUNDING_FACTOR = 1.2
# Where the model's own value is 0, smaller values than this are rounded to it.
_NEAR_ZERO = 1e-3
# A value is far if it is this many times larger or smaller than the model's own. A grid with 8 steps to a
# period of some motion then has fewer than 3, and may soon step over it.
_OFF_SCALE = 3


def read_changes(problem: Problem, values: Mapping[str, Any]) -> Changes:
    """Returns the checked values. A whole list, indexed state or table may be given at once."""
    if not hasattr(values, "items"):
        raise ConfigError("a plan takes a mapping from names to values", 'For example, {"sigma": 0.3}.')
    changes: Changes = {}
    whole: Changes = {}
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
    return whole | changes


def problem_at(problem: Problem, changes: Changes) -> Problem:
    moved = problem.with_values(changes)
    if moved.horizon != problem.horizon and (problem.dates or problem.is_open_ended):
        fix = "Load the problem again with the new value."
        raise ConfigError("these values move the horizon of a problem with dates, or with no end", fix)
    return moved.with_own_edges()


def rounded(problem: Problem, changes: Changes) -> Changes:
    """Returns the nearest changes on a lattice that has the problem's own values, without those values."""
    nearest = {}
    for name, value in changes.items():
        own = _own_value(problem, name)
        unit = np.where(own == 0, 1.0, np.abs(own))
        with np.errstate(divide="ignore"):
            powers = np.rint(np.log(np.abs(value) / unit) / np.log(_ROUNDING_FACTOR))
        is_zero = (own == 0) & (np.abs(value) < _NEAR_ZERO)
        point = np.where(is_zero, 0.0, np.sign(value) * unit * _ROUNDING_FACTOR**powers)
        if not np.array_equal(point, own):
            nearest[name] = point if point.ndim else float(point)
    return nearest


def is_off_scale(problem: Problem, changes: Changes) -> bool:
    """Returns whether some value has left the scale of the problem's own. From 0, that is above 1/3."""
    for name, value in changes.items():
        own = _own_value(problem, name)
        ratio = value / np.where(own == 0, 1.0, own)
        if np.where(
            own == 0, abs(ratio) > 1 / _OFF_SCALE, (ratio < 1 / _OFF_SCALE) | (ratio > _OFF_SCALE)
        ).any():
            return True
    return False


def _own_value(problem: Problem, name: str | Symbol) -> Array | float:
    return problem.tables[name].values if name in problem.tables else value_of(str(name), problem)


def key_of(changes: Changes) -> Hashable:
    return frozenset((name, np.asarray(value).tobytes()) for name, value in changes.items())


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
