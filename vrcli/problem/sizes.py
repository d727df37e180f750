"""Option types whose text is an expression, resolved for one cell of a study as it is validated.

The validation context may hold `scope` (the names in reach, `eps` among them) and `most_paths` (a cap).
"""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationInfo

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.symbolic.scope import Scope, Text


def _resolved(read: Callable[[Scope, Text], float], capped: bool = False) -> BeforeValidator:
    def resolve(value: Any, info: ValidationInfo) -> float:
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise ValueError("expected a number or an expression")
        context = info.context or {}
        try:
            number = read(context.get("scope", Scope()), value)
        except ConfigError as error:
            raise ValueError(str(error)) from None
        most = context.get("most_paths")
        return min(number, most) if capped and most and number <= limits.PATHS else number

    return BeforeValidator(resolve, json_schema_input_type=str | float)


Number = Annotated[float, _resolved(Scope.number)]
Whole = Annotated[int, Field(ge=0), _resolved(Scope.size)]
Size = Annotated[int, Field(ge=1), _resolved(Scope.size)]
Steps = Annotated[int, Field(ge=1, le=limits.STEPS), _resolved(Scope.size)]
Paths = Annotated[int, Field(ge=1, le=limits.PATHS), _resolved(Scope.size, capped=True)]
