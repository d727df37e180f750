"""The JSON Schema of a config, with the options of every installed method."""

from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from vrcli.config.notes import field_notes
from vrcli.config.spec import ASIDE_PREFIXES, Shared, StudySpec
from vrcli.estimators.registry import methods
from vrcli.problem.spec import SdeSpec, TableSpec
from vrcli.regression.basis import Basis

_PYDANTIC_ONLY = ("ge", "gt", "le", "lt")


def config_schema() -> dict[str, Any]:
    known = methods()
    models: tuple[type[BaseModel], ...] = (StudySpec, SdeSpec, TableSpec, Shared, Basis, *known.values())
    pointers, collected = models_json_schema([(model, "validation") for model in models])
    definitions = _cleaned(collected["$defs"])
    pointer = {model: pointers[model, "validation"] for model in models}
    name_of = {model: pointer[model]["$ref"].rpartition("/")[2] for model in models}
    for model in models:
        for name, note in field_notes(model).items():
            definitions[name_of[model]]["properties"].get(name, {})["description"] = note

    block = {"$ref": "#/$defs/Block"}
    by_output = {"type": "object", "additionalProperties": {"type": ["number", "string"]}}
    by_output["not"] = {"required": ["method"]}
    shared, root = definitions.pop(name_of[Shared])["properties"], definitions.pop(name_of[StudySpec])
    for properties in (shared, root["properties"]):
        properties["reference"]["anyOf"] = [{"type": ["number", "string", "null"]}, by_output, block]
    for method in known.values():
        definitions[name_of[method]]["properties"] |= {"method": {"type": "string"}, **shared}
    definitions["Block"] = {
        "type": "object",
        "properties": {"method": {"enum": list(known)}},
        "allOf": [
            {
                "if": {"properties": {"method": {"const": name}}, "required": ["method"]},
                "then": pointer[method],
            }
            for name, method in known.items()
        ],
    }
    by_label = {
        "type": "object",
        "properties": {
            name: {
                "description": definitions[name_of[method]].get("description", ""),
                "if": {"type": "object"},
                "then": {"if": {"required": ["method"]}, "then": block, "else": pointer[method]},
                "else": {"type": "null"},
            }
            for name, method in known.items()
        },
        "additionalProperties": {**block, "required": ["method"]},
    }
    names = {"enum": list(known)}
    root["properties"]["estimators"] = {
        "description": root["properties"]["estimators"]["description"],
        "anyOf": [by_label, {"type": "array", "items": names}, names],
    }
    root["properties"]["basis"] |= pointer[Basis]
    root["patternProperties"] = {f"^({'|'.join(ASIDE_PREFIXES).replace('.', '[.]')})": {}}
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, **root, "title": "vrmc config", "$defs": definitions}


def _cleaned(schema: Any) -> Any:
    """Without the bounds that pydantic cannot state for a size, which may be an expression."""
    if isinstance(schema, list):
        return [_cleaned(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    bounds = {key for key in _PYDANTIC_ONLY if isinstance(schema.get(key), int | float)}
    return {key: _cleaned(value) for key, value in schema.items() if key not in bounds}
