"""The user's names: parameters and definitions, read in the order they depend on each other."""

import graphlib
from collections.abc import Mapping
from typing import Any

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.problem.model import HORIZON
from vrcli.symbolic.budget import current_budget
from vrcli.symbolic.scope import Meaning, Scope, Text
from vrcli.symbolic.syntax import free_names, normalise, parse

_RESERVED = {"t": "the time", "dt": "the time differential"}


def checked_name(text: str, taken: Mapping[str, Meaning]) -> str:
    name = normalise(text)
    if not name.isidentifier():
        raise ConfigError(f"'{text}' is not a name", "Use letters, digits and _, starting with a letter.")
    if name in _RESERVED or name.startswith("dW"):
        raise ConfigError(f"'{name}' is {_RESERVED.get(name, 'a Brownian motion')}", "Choose another name.")
    if name == "T" and name in taken:
        raise ConfigError("'T' is the horizon", "Choose another name.")
    if name in taken:
        raise ConfigError(f"the name '{name}' is already in use", "Choose another name.")
    return name


def read_constants(parameters: Mapping[str, Any], horizon: Text) -> Scope:
    """The parameters and T. Either may be written in terms of the other."""
    is_parameter = "T" in parameters
    with at("sde", "horizon"):
        if not is_parameter and "T" in free_names(parse(str(horizon))):
            raise ConfigError("unknown name 'T'", "Give the horizon as a number, or T under `parameters`.")
    try:
        scope = _read_parameters(parameters if is_parameter else {**parameters, "T": horizon})
    except ConfigError as error:
        error.key = (
            ("sde", "horizon") if error.key == ("T",) and not is_parameter else ("parameters", *error.key)
        )
        raise
    with at("sde", "horizon"):
        if (value := scope.number(horizon)) <= 0:
            raise ConfigError(f"the horizon must be positive, not {value:g}")
        if scope.number("T") != value:
            raise ConfigError(
                "T is the horizon, but the parameter T has another value", "Write `horizon: T`."
            )
    values = {symbol: given for symbol, given in scope.values.items() if symbol.name != "T"}
    return Scope({**scope.names, "T": HORIZON}, {**values, HORIZON: value})


def _read_parameters(parameters: Mapping[str, Any]) -> Scope:
    names: dict[str, Meaning] = {}
    values: dict[sp.Symbol, float] = {}
    scope = Scope(names, values)
    for key in _in_dependency_order(parameters):
        with at(key):
            name, given = checked_name(key, names), parameters[key]
            if given == []:
                raise ConfigError("the list is empty")
            if isinstance(given, list):
                symbols = {i: sp.Symbol(f"{name}[{i}]") for i in range(1, len(given) + 1)}
                values.update({symbols[i]: scope.number(item) for i, item in enumerate(given, 1)})
                names[name] = symbols
            else:
                values[sp.Symbol(name)] = scope.number(given)
                names[name] = sp.Symbol(name)
    return scope


def read_definitions(definitions: Mapping[str, Any], scope: Scope) -> Scope:
    names = dict(scope.names)
    scope = Scope(names, scope.values)
    for key in _in_dependency_order(definitions):
        with at(key):
            names[checked_name(key, names)] = scope.expression(definitions[key])
    return scope


def _in_dependency_order(texts: Mapping[str, Any]) -> list[str]:
    if sum(len(given) if isinstance(given, list) else 1 for given in texts.values()) > limits.NAMES:
        raise ConfigError(f"these are over the limit of {limits.NAMES:,} values")
    current_budget().foresee(sum(len(str(given)) for given in texts.values()) // 4)
    keys = {normalise(key): key for key in texts}
    needs = {}
    for key, given in texts.items():
        with at(key):
            items = given if isinstance(given, list) else [given]
            trees = [parse(item) for item in items if isinstance(item, str)]
        needs[key] = [keys[name] for tree in trees for name in free_names(tree) if name in keys]
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        cause = f"circular definition: {' → '.join(cycle[:-13:-1])}{' → …' * (len(cycle) > 12)}"
        raise ConfigError(cause, "Give one of them a value of its own.", (cycle[0],)) from None
