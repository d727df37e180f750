"""A fold is a place where the value of a constant expression decided the structure of a problem.

A count, an index and a date always do. So do an exponent that is multiplied out, a `where` that takes one
branch, and a floor. The structure holds at other parameter values as long as every fold keeps its outcome.
"""

import math
from typing import Literal, NamedTuple

from vrcli.symbolic.functions import Expr

# A value is rounded to a whole number if it is within both of these distances, relative and absolute.
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 1e-12, 1e-7

MULTIPLIED_OUT = "an exponent that is multiplied out"

Rule = Literal["value", "truth", "floor"]


class Fold(NamedTuple):
    """A fold records that the value of `expr` decided the structure.

    `rule` says which property of the value was used, and `role` names its place, as in "an index".
    """

    expr: Expr
    rule: Rule
    role: str

    @property
    def is_optional(self) -> bool:
        """Whether the fold only simplifies an expression, and is not made if its parameters are free."""
        return self.rule == "truth" or self.role == MULTIPLIED_OUT

    def outcome(self, value: float) -> float:
        """Returns what the structure depends on, given the value of the expression."""
        if self.rule == "value" or not math.isfinite(value):
            return value
        return float(value != 0) if self.rule == "truth" else math.floor(snapped(value))


def snapped(value: float) -> float:
    """Returns the whole number that the value misses only by rounding error, as 49 * (1/49) misses 1."""
    is_near = abs(value - round(value)) <= min(_RELATIVE_ROUNDING * abs(value), _ABSOLUTE_ROUNDING)
    return float(round(value)) if is_near else value
