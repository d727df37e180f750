"""The study's keys as the user wrote them."""

import re
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator

from vrcli.config.document import Document, Source
from vrcli.config.overrides import apply_override, by_label
from vrcli.config.table_files import include_table_files
from vrcli.errors import ConfigError, nearest
from vrcli.estimators.base import SchemeName
from vrcli.problem import ProblemSpec
from vrcli.problem.spec import Formula, Formulas, Keys, listed
from vrcli.symbolic import spelling
from vrcli.symbolic.syntax import normalise

ASIDE_PREFIXES = ("x-", "_", ".")
"""A top-level key that starts with one of these is the user's own, and is ignored."""


def _seed(value: Any) -> Any:
    if type(value) is int or (isinstance(value, str) and re.fullmatch("[0-9]{1,100}", value)):
        return int(value)
    if isinstance(value, float) and value.is_integer():
        return int(value)
    raise ValueError("expected a whole number")


def _reference(value: Any) -> Any:
    if isinstance(value, bool | list):
        raise ValueError("expected a number, an expression, values by output or an estimator block")
    return value


Reference = Annotated[Any, PlainValidator(_reference, json_schema_input_type=str | float | dict[str, Any])]
Seed = Annotated[int, PlainValidator(_seed, json_schema_input_type=int)]
_Values = Annotated[
    list[Formula], Field(min_length=1), BeforeValidator(listed, str | float | list[str | float])
]


class Shared(Keys):
    """The keys that an estimator takes from the top level unless it has its own."""

    epsilon: Formulas | None = None
    """The accuracies ε to aim at: one value or a list. Expressions see it as `eps`."""
    repetitions: Formula = 10
    """Independent repeats of each cell."""
    reference: Reference | None = None
    """The true value (a number or an expression), output → true value, or an estimator block to run once."""


class RequestSpec(ProblemSpec):
    """What one answer needs."""

    seed: Seed = 0
    """The base seed."""
    sweep: dict[str, _Values] = Field(default_factory=dict)
    """Name → list. The study runs on the product of the lists; a name overrides a parameter."""


class StudySpec(Shared, RequestSpec):
    """A vrmc config."""

    name: str | None = None
    """The name of the study's folder; the file's stem if left out."""
    description: str = ""
    scheme: SchemeName | None = None
    """The estimators' default scheme."""
    basis: Any = None
    """The default basis of the estimators that take one."""
    estimators: Annotated[dict[str, dict[str, Any] | None], BeforeValidator(by_label)] = Field(
        default_factory=dict
    )
    """Label → options. `method` defaults to the label."""
    smoke: bool = False
    """Shrink the study to seconds, as --smoke does."""


def open_config(source: Source, overrides: Sequence[str]) -> Document:
    """The config with its overrides, and without keys left blank or there only to hold anchors."""
    document = Document(source)
    for text in overrides:
        apply_override(document, text)
    data, known = document.data, StudySpec.model_fields
    for name, value in list(data.items()):
        holds_anchor = name in document.anchor_holders and not nearest(name, known, cutoff=0.75)
        if value is None if name in known else holds_anchor or name.startswith(ASIDE_PREFIXES):
            del data[name]
    if isinstance(sde := data.get("sde"), dict):
        data["sde"] = {name: value for name, value in sde.items() if value is not None}
    with document.locating():
        include_table_files(document)
        _check_overrides_take_effect(document)
    return document


def _check_overrides_take_effect(document: Document) -> None:
    """A misspelt parameter in --set would give the unchanged problem's answer."""
    parameters, used = document.data.get("parameters"), names_used(document.data)
    for key in sorted(key for key in document.added if key[:-1] == ("parameters",)):
        if isinstance(parameters, dict) and normalise(name := str(key[1])) not in used:
            fix = spelling.correction(name, parameters.keys() - {name})
            raise ConfigError(f"no expression uses a parameter '{name}'", fix, key)


def names_used(data: dict[str, Any]) -> set[str]:
    """Every word in a value that may be an expression."""

    def words(value: Any) -> Iterator[str]:
        if isinstance(value, str):
            yield from re.findall(r"[^\W\d]\w*", normalise(value))
        elif isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                yield from words(item)

    return set(words([value for key, value in data.items() if key not in ("name", "description")]))
