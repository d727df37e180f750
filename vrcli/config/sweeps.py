"""A sweep's values may be written as a list with a `for`, or as the name of a list parameter."""

from collections.abc import Mapping
from typing import Any

from vrcli import limits
from vrcli.config.spec import RequestSpec
from vrcli.errors import ConfigError, at
from vrcli.problem.names import bare_name, names_in, read_parameters
from vrcli.symbolic.printing import show
from vrcli.symbolic.scope import Scope, Text
from vrcli.symbolic.syntax import parse_repeated


def swept_values(spec: RequestSpec) -> dict[str, list[Text]]:
    """Returns the sweep with every value written out. A value stays an expression of the parameters."""
    sweep: dict[str, list[Text]] = {}
    for name, items in spec.sweep.items():
        sweep[name] = []
        for item in items:
            with at("sweep", name):
                sweep[name] += _written_out(item, spec) if _is_list(item, spec.parameters) else [item]
                if len(sweep[name]) > limits.CELLS:
                    raise ConfigError(f"the sweep is over the limit of {limits.CELLS:,} points")
        if not sweep[name]:
            raise ConfigError("the list is empty", "Check the range after 'for'.", ("sweep", name))
    return sweep


def _is_list(item: Text, parameters: Mapping[str, Any]) -> bool:
    if not isinstance(item, str):
        return False
    tree = parse_repeated(item)
    if tree.kind == "name" and (given := parameters.get(tree.text)) is not None:
        return isinstance(given, list) or _is_list(given, {})
    return tree.kind in ("list", "for")


def _written_out(item: Text, spec: RequestSpec) -> list[Text]:
    scope = _scope_for(item, spec)
    entries = scope.entries(item)
    for entry in entries:
        scope.value(entry)
    if decided := sorted(
        {str(x) for fold in scope.folds or () for x in fold.expr.free_symbols} & {*spec.sweep}
    ):
        raise ConfigError(f"the values of this list depend on '{decided[0]}', which is swept too")
    return [show(entry) for entry in entries]


def _scope_for(item: Text, spec: RequestSpec) -> Scope:
    """Reads only the parameters that the item needs, since others may need a value from the sweep."""
    given = {"T": spec.sde.horizon} | {
        bare_name(key): value for key, value in (spec.parameters | spec.tables).items()
    }
    needed, pending = {}, list(names_in(item))
    while pending:
        if (name := pending.pop()) in given and name not in needed:
            needed[name] = given[name]
            pending += names_in(given[name])
    return read_parameters(needed).scope
