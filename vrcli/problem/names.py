"""This module reads the user's names, parameters and definitions, in the order they depend on each other."""

import graphlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.problem.random_starts import as_random, require_defined
from vrcli.problem.spec import TableSpec
from vrcli.problem.tables import read_table
from vrcli.symbolic.algebra import depends, substitute, variables
from vrcli.symbolic.budget import current_budget
from vrcli.symbolic.draws import Drawn
from vrcli.symbolic.folding import Fold
from vrcli.symbolic.functions import HORIZON, Expr, Symbol
from vrcli.symbolic.operations import is_function
from vrcli.symbolic.scope import Entry, Meaning, Scope, Text
from vrcli.symbolic.syntax import free_names, normalise, parse, parse_repeated

_RESERVED = {"t": "the time", "dt": "the time differential"}
_RENAME = "Choose another name, here and in every expression that means this one."
_T = sp.Symbol("T")


def bare_name(key: str) -> str:
    """Returns the name that a key defines: `theta(t)` defines theta."""
    name = normalise(key)
    return name.replace(" ", "").removesuffix("(t)") if name.replace(" ", "").endswith("(t)") else name


def checked_name(text: str, taken: Mapping[str, Meaning]) -> str:
    name = bare_name(text)
    if not name.isidentifier():
        raise ConfigError(f"'{text}' is not a name", "Use letters, digits and _, starting with a letter.")
    if name in _RESERVED or name.startswith("dW"):
        raise ConfigError(f"'{name}' is {_RESERVED.get(name, 'a Brownian motion')}", _RENAME)
    if name == "T" and taken.get(name) == HORIZON:
        raise ConfigError("'T' is the horizon", _RENAME)
    if name in taken:
        raise ConfigError(f"the name '{name}' is already in use", _RENAME)
    return name


@dataclass(frozen=True)
class Constants:
    """`formulas` has each parameter that is an expression of others, after those that it uses.

    `random` has each parameter that is drawn for a path, in terms of draws and of the other parameters.
    """

    scope: Scope
    formulas: dict[Symbol, Expr]
    warnings: tuple[str, ...] = ()
    random: dict[Symbol, Expr] = field(default_factory=dict)


def read_constants(
    parameters: Mapping[str, Any],
    horizon: Text,
    free: Collection[str] = (),
    tables: Mapping[str, TableSpec] | None = None,
) -> Constants:
    """Reads the parameters, the tables and the horizon. Each may be written in terms of the others."""
    is_parameter = "T" in parameters
    with at("sde", "horizon"):
        if not is_parameter and "T" in free_names(parse(str(horizon))):
            raise ConfigError("unknown name 'T'", "Give the horizon as a number, or T under `parameters`.")
    try:
        constants = read_with_tables(
            parameters if is_parameter else {**parameters, "T": horizon}, tables or {}, free
        )
    except ConfigError as error:
        if error.key == ("parameters", "T") and not is_parameter:
            error.key = ("sde", "horizon")
        raise
    scope = constants.scope
    with at("sde", "horizon"):
        formula = scope.expression(horizon)
        if (value := scope.value(formula)) <= 0:
            raise ConfigError(f"the horizon must be positive, not {value:g}")
        if scope.values.get(_T) != value:
            return _with_own_horizon(constants, formula, value)
        if is_parameter and formula != _T and variables(formula):
            scope.fixed(formula - _T, "whether the parameter T is the horizon")
    return _with_t_as_horizon(constants)


def _with_t_as_horizon(constants: Constants) -> Constants:
    def renamed(expr: Expr) -> Expr:
        return substitute(expr, {_T: HORIZON})

    scope = constants.scope
    return Constants(
        Scope(
            names={**scope.names, "T": HORIZON},
            values={renamed(symbol): value for symbol, value in scope.values.items()},
            free=frozenset(map(renamed, scope.free)),
            folds={fold._replace(expr=renamed(fold.expr)): None for fold in scope.folds or ()},
        ),
        {renamed(symbol): renamed(formula) for symbol, formula in constants.formulas.items()},
        random={symbol: renamed(start) for symbol, start in constants.random.items()},
    )


def _with_own_horizon(constants: Constants, formula: Expr, horizon: float) -> Constants:
    """Adds the horizon beside a parameter T that is something else, such as a temperature."""
    scope = constants.scope
    free = scope.free | {HORIZON} if depends(formula, scope.free) else scope.free
    own = f" = {scope.values[_T]:.10g}" if _T in scope.values else ""
    warning = (
        f"the parameter T{own} differs from the horizon: paths run to {horizon:.10g}, and T in an expression "
        "is the parameter. If it is not meant as the horizon, another name for it ends this warning"
    )
    return Constants(
        replace(scope, values={**scope.values, HORIZON: horizon}, free=free),
        constants.formulas | ({HORIZON: formula} if variables(formula) else {}),
        warnings=(warning,),
        random=constants.random,
    )


def read_with_tables(
    parameters: Mapping[str, Any], tables: Mapping[str, TableSpec], free: Collection[str]
) -> Constants:
    """Reads the parameters and the tables. An error's key starts with the one of the two that is at fault."""
    for key in tables:
        with at("tables", key):
            checked_name(key, dict.fromkeys(map(bare_name, parameters)))
            if is_function(bare_name(key)):
                raise ConfigError(f"'{key}' is a built-in function", _RENAME)
    try:
        return read_parameters({**parameters, **tables}, free)
    except ConfigError as error:
        error.key = ("tables" if error.key and error.key[0] in tables else "parameters", *error.key)
        raise


def read_parameters(parameters: Mapping[str, Any], free: Collection[str] = ()) -> Constants:
    """Reads the parameters. Those named in `free`, and those derived from them, are the scope's free ones."""
    names: dict[str, Meaning] = {}
    values: dict[Symbol, Any] = {}
    formulas: dict[Symbol, Expr] = {}
    folds: dict[Fold, None] = {}
    random: dict[Symbol, Expr] = {}
    scope, count = Scope(names, values, folds=folds, drawn=Drawn.PER_PATH), 0
    for key in _in_dependency_order(parameters):
        with at(key):
            if isinstance(parameters[key], TableSpec):
                table = read_table(checked_name(key, names), parameters[key], scope)
                names[table.name], values[table.symbol] = table.symbol, table
                if any(name.partition("[")[0] == table.name for name in free):
                    scope = replace(scope, free=scope.free | {table.symbol})
                continue
            name, given = checked_name(key, names), scope.entries(parameters[key])
            if given == []:
                raise ConfigError("the list is empty")
            entries: dict[Symbol, Entry] = {sp.Symbol(name): given}
            if isinstance(given, list):
                entries = {sp.Symbol(f"{name}[{i}]"): item for i, item in enumerate(given, 1)}
            if (count := count + _counted(key, len(entries))) > limits.NAMES:
                raise ConfigError(f"the parameters are over the limit of {limits.NAMES:,} values")
            for symbol, entry in entries.items():
                if (start := as_random(entry, random)) is None:
                    values[symbol] = scope.value(entry)
                else:
                    require_defined(start, scope)
                    random[symbol] = start
        names[name] = dict(enumerate(entries, 1)) if isinstance(given, list) else sp.Symbol(name)
        derived = {
            symbol: entry for symbol, entry in entries.items() if symbol in values and is_derived(entry)
        }
        formulas |= derived
        freed = {symbol for symbol in entries if name in free or symbol.name in free}
        freed |= {symbol for symbol, formula in derived.items() if depends(formula, scope.free)}
        if freed:
            scope = replace(scope, free=scope.free | freed)
    return Constants(replace(scope, drawn=None), formulas, random=random)


def is_derived(entry: Entry) -> bool:
    """Returns whether a constant is an expression of parameters, and not a plain number."""
    return not isinstance(entry, float) and bool(variables(entry))


def read_definitions(definitions: Mapping[str, Any], scope: Scope) -> Scope:
    names = dict(scope.names)
    scope = replace(scope, names=names)
    for key in _in_dependency_order(definitions):
        with at(key):
            names[checked_name(key, names)] = replace(scope, drawn=Drawn.PER_FIRING).expression(
                definitions[key]
            )
    return scope


def names_in(given: Any) -> Iterator[str]:
    """Yields the names that a value or a list of values uses."""
    if isinstance(given, TableSpec):
        given = [given.points, given.values]
    if isinstance(given, list):
        for item in given:
            yield from names_in(item)
    elif isinstance(given, str):
        yield from free_names(parse_repeated(given))


def _counted(key: str, values: int) -> int:
    """The horizon is read among the parameters, as T, and does not count towards their limit."""
    return values - (key == "T")


def _in_dependency_order(texts: Mapping[str, Any]) -> list[str]:
    written = (
        _counted(key, len(given) if isinstance(given, list) else 1)
        for key, given in texts.items()
        if not isinstance(given, TableSpec)
    )
    if sum(written) > limits.NAMES:
        raise ConfigError(f"these are over the limit of {limits.NAMES:,} values")
    current_budget().foresee(
        sum(len(str(given)) for given in texts.values() if not isinstance(given, TableSpec)) // 4
    )
    keys = {bare_name(key): key for key in texts}
    needs = {}
    for key, given in texts.items():
        with at(key):
            needs[key] = [keys[name] for name in names_in(given) if name in keys]
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        cause = f"circular definition: {' → '.join(cycle[:-13:-1])}{' → …' * (len(cycle) > 12)}"
        raise ConfigError(cause, "Give one of them a value of its own.", (cycle[0],)) from None
