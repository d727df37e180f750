"""The user's names: parameters and definitions, read in the order they depend on each other."""

import graphlib
from collections.abc import Iterator, Mapping
from typing import Any

import sympy as sp

from vrcli.errors import ConfigError, at
from vrcli.symbolic.scope import Meaning, Scope
from vrcli.symbolic.syntax import Node, normalise, parse

_RESERVED = {"t": "the time", "dt": "the time differential", "eps": "the accuracy"}


def checked_name(text: str, taken: Mapping[str, Meaning]) -> str:
    name = normalise(text)
    if not name.isidentifier():
        raise ConfigError(f"'{text}' is not a name", "Use letters, digits and _, starting with a letter.")
    if name in _RESERVED or name.startswith("dW"):
        raise ConfigError(f"'{name}' is {_RESERVED.get(name, 'a Brownian motion')}", "Choose another name.")
    if name in taken:
        raise ConfigError(f"the name '{name}' is already in use", "Choose another name.")
    return name


def read_parameters(parameters: Mapping[str, Any]) -> Scope:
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
    keys = {normalise(key): key for key in texts}
    needs = {}
    for key, given in texts.items():
        with at(key):
            trees = [parse(str(item)) for item in (given if isinstance(given, list) else [given])]
        needs[key] = [keys[name] for tree in trees for name in _free_names(tree) if name in keys]
    try:
        return list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        cycle = error.args[1]
        cause = f"circular definition: {' → '.join(reversed(cycle))}"
        raise ConfigError(cause, "Give one of them a value of its own.", (cycle[0],)) from None


def _free_names(node: Node) -> Iterator[str]:
    if node.kind in ("name", "index"):
        yield node.text
    for child in node.children:
        yield from (name for name in _free_names(child) if node.kind != "for" or name != node.text)
