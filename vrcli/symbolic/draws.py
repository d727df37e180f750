"""A random draw is a function of a standard Gaussian variable of its own, which is a symbol.

So all draws share one law of noise, and an answer on fixed noise is smooth in the parameters of a draw.
"""

from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import nodes, substitute, variables
from vrcli.symbolic.budget import current_budget
from vrcli.symbolic.functions import Expr, Symbol, internal


class Drawn(Enum):
    """This says how often a draw is made. The value starts the name of its symbol."""

    PER_PATH = "path_draw"
    PER_FIRING = "firing_draw"


class Distribution(NamedTuple):
    """`quantile(z, *arguments)` has the distribution for a standard Gaussian z, if `spread` is at least 0."""

    arguments: tuple[str, ...]
    quantile: Callable[..., Expr]
    spread: Callable[..., Expr]
    requirement: str


DISTRIBUTIONS = {
    "normal": Distribution(
        ("mean", "sd"), lambda z, mean, sd: mean + sd * z, lambda _, sd: sd, "sd must be at least 0"
    ),
    "uniform": Distribution(
        ("a", "b"), lambda z, a, b: a + (b - a) * fn.normcdf(z), lambda a, b: b - a, "b must be at least a"
    ),
    "exponential": Distribution(
        ("mean",),
        lambda z, mean: -mean * fn.log(fn.normcdf(-z)),
        lambda mean: mean,
        "the mean must be at least 0",
    ),
}

_WHERE_ALLOWED = (
    "Draw it once for each path under `parameters`, and use that name here. "
    "Noise that is fresh at every moment is a dW term, and a jump is an event with a `rate`."
)


def new_draw(name: str, arguments: Sequence[Expr], drawn: Drawn | None) -> Expr:
    """Returns a draw that is independent of every other. `drawn` is None where none is allowed."""
    distribution = DISTRIBUTIONS[name]
    usage = f"{name}({', '.join(distribution.arguments)})"
    if drawn is None:
        cause = f"{usage} is a random draw, which is made only in parameters, in sde.initial or at a firing"
        raise ConfigError(
            cause,
            f"If you mean e^x, write exp(x). {_WHERE_ALLOWED}" if name == "exponential" else _WHERE_ALLOWED,
        )
    if len(arguments) != len(distribution.arguments):
        wanted = len(distribution.arguments)
        cause = f"{name} takes {wanted} argument{'s' if wanted > 1 else ''}, not {len(arguments)}"
        raise ConfigError(cause, f"Write {usage}.")
    budget = current_budget()
    budget.draws += 1
    if budget.draws > limits.DRAWS:
        raise ConfigError(f"the random draws are over the limit of {limits.DRAWS:,}")
    return distribution.quantile(internal(drawn.value, budget.draws), *arguments)


def draws_in(*exprs: Expr, drawn: Drawn) -> tuple[Symbol, ...]:
    """Returns the Gaussian variables of the draws of that kind, in the order in which they were written."""
    prefix = internal(drawn.value).name
    found = (x for x in variables(sp.Tuple(*exprs)) if x.name.startswith(prefix))
    return tuple(sorted(found, key=lambda x: [int(part) for part in x.name[len(prefix) + 1 :].split("_")]))


def drawn_afresh(exprs: Sequence[Expr], drawn: Drawn, firing: int) -> dict[Symbol, Symbol]:
    """Returns new variables for the draws in an event's expressions, which serve one firing alone."""
    written = draws_in(*exprs, drawn=Drawn.PER_FIRING)
    return {z: internal(drawn.value, 0, firing, k) for k, z in enumerate(written)}


def refuse_outside_events(name: str, meaning: Expr) -> None:
    if draws_in(meaning, drawn=Drawn.PER_FIRING):
        cause = f"the definition '{name}' has a random draw, so it can only be used in events, as they fire"
        raise ConfigError(cause, "To draw it once for each path, move it to `parameters`.")


def at_medians(expr: Expr) -> Expr:
    """Returns the expression with each draw that is made once for a path at its median."""
    return substitute(expr, dict.fromkeys(draws_in(expr, drawn=Drawn.PER_PATH), fn.ZERO))


def refuse_draws_in_functionals(expr: Expr) -> None:
    for node in nodes(expr):
        if isinstance(node, fn.PathFunctional) and draws_in(node, drawn=Drawn.PER_FIRING):
            cause = "a random draw is made when its event fires, so it has no path to look back on"
            raise ConfigError(cause, "Keep the draw in a state with `set`, and use that state here.")
