"""`reference` gives true values: one for the first output, or a mapping from outputs' names to values."""

from typing import Any

from vrcli.config.cells import COMMON_KEYS
from vrcli.errors import ConfigError, at
from vrcli.estimators.registry import methods
from vrcli.problem import Problem
from vrcli.problem.spec import canonical
from vrcli.symbolic import spelling
from vrcli.symbolic.syntax import normalise


def given_references(given: Any, problem: Problem) -> dict[str, float] | None:
    """Returns the true values by output, or None if `given` is an estimator block."""
    outputs = [output.name for output in problem.model.outputs]
    if not isinstance(given, dict):
        return {} if given is None else {outputs[0]: problem.scope.number(given)}
    names = {key: normalise(key).replace(" ", "") for key in given}
    unknown = [key for key, name in names.items() if name not in outputs]
    if not given or (unknown and _may_be_a_block(given, names_an_output=len(unknown) < len(given))):
        return None
    if unknown:
        raise ConfigError(
            f"no output is named '{unknown[0]}'", spelling.correction(unknown[0], outputs), (unknown[0],)
        )
    references = {}
    for key, value in given.items():
        with at(key):
            if isinstance(value, bool) or not isinstance(value, str | int | float):
                raise ConfigError("expected a number or an expression")
            references[names[key]] = problem.scope.number(value)
    return references


def _may_be_a_block(given: dict[str, Any], names_an_output: bool) -> bool:
    """Returns whether a mapping with a key that names no output was meant as an estimator's options."""
    options = {*COMMON_KEYS, *(name for method in methods().values() for name in method.model_fields)}
    return not names_an_output or all(key in options or canonical(key) in methods() for key in given)
