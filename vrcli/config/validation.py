"""Pydantic's errors → one ConfigError with a key, a cause and a fix."""

import re
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from vrcli.config.notes import field_notes
from vrcli.errors import ConfigError, Key, did_you_mean, nearest
from vrcli.symbolic import spelling

Model = TypeVar("Model", bound=BaseModel)

_EXPECTED = {
    **dict.fromkeys(("dict_type", "model_type"), "a block of `key: value`"),
    **dict.fromkeys(("list_type", "tuple_type"), "a list"),
    **dict.fromkeys(("bool_type", "bool_parsing"), "true or false"),
    **dict.fromkeys(("int_type", "int_parsing", "int_from_float"), "a whole number"),
    **dict.fromkeys(("float_type", "float_parsing"), "a number"),
    "string_type": "text",
}
# A key this similar to a known one (by difflib) is a misspelling of it. `nonpositive` is not `nonnegative`.
_MISSPELT_KEY = 0.8
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}


def validated(
    model: type[Model],
    data: Mapping[str, Any],
    context: dict[str, Any] | None = None,
    also: Iterable[str] = (),
) -> Model:
    """`also` are further keys that the block may have, for the fix to a misspelt one."""
    try:
        return model.model_validate(data, context=context)
    except ValidationError as failure:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    key = _within(data, error["loc"])
    if error["type"] == "extra_forbidden":
        raise ConfigError(f"unknown key '{key[-1]}'", _fix_for_unknown(model, key, also), key)
    if error["type"] == "missing":
        name = error["loc"][-1]
        about = field_notes(_block_at(model, key)).get(str(name))
        raise ConfigError(f"`{name}` is missing", f"Add it. {about}" if about else "Add it.", key)
    raise ConfigError(*_explained(error), key)


def _explained(error: ErrorDetails) -> tuple[str, str]:
    kind, given, context = error["type"], error["input"], error.get("ctx", {})
    if kind in ("value_error", "assertion_error"):
        cause, _, fix = str(context["error"]).partition(". ")
        return cause.removesuffix("."), fix
    if kind == "literal_error":
        choices = re.findall("'([^']*)'", context["expected"])
        return f"{_shown(given)} is not one of {context['expected']}", did_you_mean(str(given), choices)
    if kind == "too_short" and not given:
        return "the list is empty", "Give it a value, or leave it out."
    if kind in _EXPECTED:
        colon = kind == "string_type" and isinstance(given, dict)
        return (
            f"expected {_EXPECTED[kind]}, not {_shown(given)}",
            "Put it in quotes if it holds a colon." * colon,
        )
    for name in context.keys() & _BOUNDS.keys():
        fix = "That is the limit." * (name == "le")
        return f"it must be {_BOUNDS[name]} {context[name]:,}, not {_shown(given)}", fix
    return error["msg"][0].lower() + error["msg"][1:], ""


def _shown(value: Any) -> str:
    if isinstance(value, dict | list) or value is None:
        return "an empty value" if value is None else "a list" if isinstance(value, list) else "a block"
    return f"{value:.6g}" if isinstance(value, int) and 1e9 < abs(value) < 1e308 else repr(value)[:60]


def _within(data: Any, location: Key) -> Key:
    """The location without the names of union members and of keys that the data lacks."""
    key = []
    for part in location:
        if (isinstance(data, Mapping) and part in data) or (isinstance(data, list) and isinstance(part, int)):
            key.append(part)
            data = data[part]  # type: ignore[index]
    return tuple(key)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for inner in typing.get_args(annotation):
        yield from _models_in(inner)


def _block_at(model: type[BaseModel], key: Key) -> type[BaseModel]:
    for part in key:
        if field := model.model_fields.get(str(part)):
            model = next(_models_in(field.annotation), model)
    return model


def _fix_for_unknown(root: type[BaseModel], key: Key, also: Iterable[str]) -> str:
    name, block = str(key[-1]), _block_at(root, key[:-1])
    if block is not root and name in root.model_fields:
        return f"It belongs beside `{key[0]}`, not inside it."
    for parent, field in block.model_fields.items():
        if any(name in inner.model_fields for inner in _models_in(field.annotation)):
            return f"It belongs under `{parent}`."
    keys = [*block.model_fields, *(also if block is root else ())]
    close = nearest(name, keys, cutoff=_MISSPELT_KEY)
    return f"Did you mean '{close}'?" if close else spelling.known(keys)
