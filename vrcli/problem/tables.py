"""This module reads a table from its keys, and moves the entries of a problem's tables."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.problem.spec import TableSpec
from vrcli.symbolic.functions import Symbol
from vrcli.symbolic.scope import Scope
from vrcli.symbolic.syntax import normalise
from vrcli.symbolic.tables import Array, Table


def read_table(name: str, spec: TableSpec, scope: Scope) -> Table:
    if spec.file is not None:
        raise ConfigError("a file is read only as part of a config", "Give `points` and `values`.", ("file",))
    if spec.points is None or spec.values is None:
        missing = "points" if spec.points is None else "values"
        raise ConfigError(f"`{missing}` is missing", "Give `points` and `values`, or a `file`.")
    with at("points"):
        points = _points(scope.entries(spec.points), scope)
        require_small_table(math.prod(map(len, points)))
    with at("values"):
        values = _values(scope.entries(spec.values), points, scope)
    table = Table(name, points, values, spec.interpolation)
    try:
        with np.errstate(over="raise", invalid="raise"):
            is_finite = bool(np.isfinite(table.data).all())
    except (FloatingPointError, ValueError):
        is_finite = False
    if not is_finite:
        raise ConfigError("the slopes between the points overflow", "Check the points and the values.")
    return table


def require_small_table(values: int) -> None:
    if values > limits.TABLE_VALUES:
        raise ConfigError(
            f"the table is over the limit of {limits.TABLE_VALUES:,} values", "Use fewer points."
        )


def _numbers(entries: Any, scope: Scope) -> Array:
    if not isinstance(entries, list) or not entries:
        raise ConfigError("expected a list of numbers")
    numbers = []
    for position, entry in enumerate(entries):
        with at(position):
            numbers.append(scope.fixed(entry, "a table's points or values"))
    return np.array(numbers)


def _points(entries: Any, scope: Scope) -> tuple[Array, ...]:
    if not (isinstance(entries, list) and entries and isinstance(entries[0], list)):
        return (_distinct(_numbers(entries, scope)),)
    if len(entries) > 2:
        raise ConfigError(f"a table has one or two arguments, not {len(entries)}")
    points = []
    for axis, listed in enumerate(entries):
        with at(axis):
            points.append(_distinct(_numbers(listed, scope)))
    return tuple(points)


def _distinct(points: Array) -> Array:
    seen = set()
    for position, point in enumerate(points.tolist()):
        if point in seen:
            fix = "Keep one. For a jump, use `interpolation: step`."
            raise ConfigError(f"the point {point:.10g} is repeated", fix, (position,))
        seen.add(point)
    return points


def _values(entries: Any, points: tuple[Array, ...], scope: Scope) -> Array:
    if len(points) == 1:
        if len(values := _numbers(entries, scope)) != len(points[0]):
            raise ConfigError(f"{len(values)} values for {len(points[0])} points", "Give one for each point.")
        return values
    if not isinstance(entries, list) or len(entries) != len(points[0]):
        raise ConfigError(f"expected {len(points[0])} rows, one for each point of the first argument")
    rows = []
    for position, row in enumerate(entries):
        with at(position):
            rows.append(_values(row, points[1:], scope))
    return np.array(rows)


def tables_in(values: Mapping[Symbol, Any]) -> dict[str, Table]:
    """Returns the tables among the values of some parameters, by name."""
    return {value.name: value for value in values.values() if isinstance(value, Table)}


def entry_named(name: str | Symbol, tables: Mapping[str, Table]) -> tuple[Table, str] | None:
    """Returns the table and the entry's plain name, if the name is like vol[3,1]."""
    entry = normalise(str(name)).replace(" ", "")
    if (table := tables.get(entry.partition("[")[0])) is None:
        return None
    if entry not in table.entries:
        first, *_, last = (*table.entries, next(reversed(table.entries)))
        raise ConfigError(f"'{name}' is not an entry of the table", f"It has {first} to {last}.")
    return table, entry


def changes_to_tables(
    changes: Mapping[str | Symbol, float], values: Mapping[Symbol, Any]
) -> tuple[dict[Symbol, Any], dict[str | Symbol, float]]:
    """Returns each table that has a changed entry, by symbol, and the changes that are not to tables.

    A table's own name takes an array of all its values.
    """
    if not (tables := tables_in(values)):
        return {}, dict(changes)
    arrays: dict[str, Array] = {}
    others = {}
    for name, value in changes.items():
        if name in tables and np.shape(value) == tables[name].values.shape:
            arrays[name] = np.array(value, float)
        elif found := entry_named(name, tables):
            table, entry = found
            if table.name not in arrays:
                arrays[table.name] = table.values.copy()
            arrays[table.name][table.entries[entry]] = value
        else:
            others[name] = value
            continue
        if not np.isfinite(value).all():
            raise ConfigError(f"{name} is not a finite real number at these values")
    return {
        tables[name].symbol: replace(tables[name], values=array) for name, array in arrays.items()
    }, others
