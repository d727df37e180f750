"""The problem's keys as the user wrote them."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from vrcli.symbolic.syntax import normalise


def canonical(name: Any) -> Any:
    """`Weak-Taylor2` and `weak_taylor2` are one name."""
    return normalise(name).lower().replace("-", "_").replace(" ", "_") if isinstance(name, str) else name


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _formula(value: Any) -> str | int | float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("expected a number or an expression")
    return value


def _formulas(value: Any) -> Any:
    return [_formula(item) for item in value] if isinstance(value, list | tuple) else _formula(value)


def _payoffs(value: Any) -> Any:
    if not isinstance(value, dict):
        if isinstance(value, list | tuple):
            raise ValueError("expected an expression, not a list. Give several as `name: expression`")
        return _formula(value)
    for name, item in value.items():
        if isinstance(item, bool) or not isinstance(item, str | int | float):
            raise ValueError(f"expected a number or an expression for '{name}'")
    return value


def _matrix(value: Any) -> Any:
    return [_formulas(row) for row in value] if isinstance(value, list | tuple) else _formula(value)


def inputs_listed(value: Any) -> Any:
    items = listed(value)
    if not all(isinstance(name, str) for item in items for name in listed(item)):
        raise ValueError("expected names, or pairs of names such as [S, S]")
    return [item if isinstance(item, str) else list(item) for item in items]


_Text = str | int | float
Formula = Annotated[Any, PlainValidator(_formula, json_schema_input_type=_Text)]
Formulas = Annotated[Any, PlainValidator(_formulas, json_schema_input_type=_Text | list[_Text])]
Matrix = Annotated[Any, PlainValidator(_matrix, json_schema_input_type=_Text | list[list[_Text] | str])]
Grid = Annotated[Any, PlainValidator(_matrix, json_schema_input_type=str | list[list[_Text] | _Text])]
Payoffs = Annotated[Any, PlainValidator(_payoffs, json_schema_input_type=_Text | dict[str, _Text])]
_Wrt = Annotated[Any, PlainValidator(inputs_listed, json_schema_input_type=str | list[str | list[str]])]
_Lines = Annotated[list[str], BeforeValidator(listed, json_schema_input_type=str | list[str])]
Canonical = BeforeValidator(canonical)


class Keys(BaseModel):
    """A block of a config: immutable, and with no keys but its own."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class SdeSpec(Keys):
    equations: _Lines = Field(default_factory=list)
    """One `dX = … * dt + … * dW` for each state, but for those that only events change."""
    initial: dict[str, Formulas]
    """State → value at time 0; for an indexed state, one value for all or a list."""
    horizon: Formula
    """The final time T, or `inf` to run every path until an event stops it."""
    correlation: Matrix | None = None
    """One number for every pair of Brownian motions, or a matrix."""
    calculus: Annotated[Literal["ito", "stratonovich"], Canonical] = "ito"
    nonnegative: _Lines = Field(default_factory=list)
    """States that coefficients and payoffs see as max(x, 0)."""
    reflect: _Lines = Field(default_factory=list)
    """Reflecting walls on single states, such as `X >= 0` or `0 <= p <= 1`."""


class EventSpec(Keys):
    at: Formulas | None = None
    """A time or a list of times. After `dates[i] for i in 1..n`, the other keys may use i."""
    every: Formula | None = None
    """A period. The event fires at its multiples, the start left out."""
    rate: Formula | None = None
    """The intensity of a Poisson clock, an expression of time and state."""
    when: Formula | None = None
    """A condition. Alone, it fires the event as soon as it holds."""
    pay: Formula | None = None
    """An amount that every payoff earns, discounted from that moment."""
    set: dict[str, Formula] = {}
    """State → new value. All are assigned at once."""
    stop: bool = False
    """Whether the path ends here."""
    repeat: bool | None = None
    """Beside `when` alone: `true` fires each time the condition turns true, and `false` at most once."""


class TableSpec(Keys):
    points: Grid | None = None
    """The points of the argument, or two lists for two arguments."""
    values: Grid | None = None
    """A value for each point; with two arguments, a row for each point of the first."""
    file: str | None = None
    """A CSV file in place of `points` and `values`, relative to the config: two columns, or a grid."""
    interpolation: Annotated[Literal["linear", "step", "cubic"], Canonical] = "linear"
    """With `step` a value holds from its point on, and `cubic` is a natural spline."""


class ProblemSpec(Keys):
    parameters: dict[str, Formulas] = {}
    """Name → number, expression of other parameters, or list indexed from 1."""
    define: dict[str, Formula] = {}
    """Name → expression of time, state, parameters and other definitions."""
    tables: dict[str, TableSpec] = {}
    """Name → values at points, called as a function of one or two arguments and flat beyond its ends."""
    sde: SdeSpec
    events: Annotated[list[EventSpec], BeforeValidator(listed, json_schema_input_type=list[EventSpec])] = []
    """Each has a trigger (`at`, `every`, `rate`, `when`) and actions (`pay`, `set`, `stop`)."""
    payoff: Payoffs | None = None
    """Expression of the state at T, or the exercise value; or name → expression, for several outputs."""
    statistics: dict[str, Formula] = {}
    """Name → expression of mean(e), var(e), std(e), cov(a, b), payoff names and parameters."""
    discount: Formula = 0
    """The discount rate, an expression of time and state."""
    source: Formula = 0
    """A running reward, an expression of time and state."""
    exercise: Formulas | None = None
    """A count of equally spaced exercise dates ending at T, or a list of times."""
    wrt: _Wrt = []
    """The inputs to differentiate in: names, pairs of names for second derivatives, or `all`."""
