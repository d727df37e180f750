"""A feature is something that a problem may have and that not every method can deal with.

Each method lists the features that it supports, and this is the one place that refuses the others.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass

from vrcli.errors import ConfigError, Key
from vrcli.problem import Problem
from vrcli.symbolic.draws import Drawn, draws_in


@dataclass(frozen=True)
class Feature:
    """`key` leads to the feature in a config, and `methods` names some that support it."""

    name: str
    key: Key
    methods: str
    is_in: Callable[[Problem], bool]


class UnsupportedFeature(ConfigError):
    """A method lacks a feature. Where no line of the config names the method, the feature's line is shown."""

    feature_key: Key = ()


def _has_statistics_key(problem: Problem) -> bool:
    return len(problem.model.outputs) > sum(each.is_payoff for each in problem.model.expectations)


def _has_several_payoffs(problem: Problem) -> bool:
    return sum(each.is_payoff for each in problem.model.expectations) > 1


def _draws_at_start(problem: Problem) -> bool:
    at_start = (event for event in problem.model.own_events if event.at_start or event.is_continuous)
    return any(draws_in(*event.expressions, drawn=Drawn.PER_FIRING) for event in at_start)


_GENERAL = "smc, mlmc, auto"
_FOR_EXERCISE = "auto, longstaff_schwartz, andersen_broadie, nested_dual, regression_dual, multilevel_dual"

EXERCISE = Feature("`exercise`", ("exercise",), _FOR_EXERCISE, lambda problem: bool(problem.exercise))
SEVERAL_PAYOFFS = Feature("several payoffs", ("payoff",), _GENERAL, _has_several_payoffs)
STATISTICS = Feature("`statistics`", ("statistics",), _GENERAL, _has_statistics_key)
RANDOM_START = Feature(
    "a random parameter or initial value",
    ("sde", "initial"),
    f"{_GENERAL}, without `exercise`",
    lambda problem: bool(problem.model.random_starts),
)
_DRAW_AT_START = Feature(
    "a draw in an event that can fire at time 0", ("events",), RANDOM_START.methods, _draws_at_start
)

DATED_EVENTS = Feature(
    "events on dates",
    ("events",),
    _GENERAL,
    lambda problem: any(event.schedule is not None for event in problem.model.own_events),
)
JUMPS = Feature(
    "events at a `rate`",
    ("events",),
    _GENERAL,
    lambda problem: problem.model.has_jumps,
)
CROSSINGS = Feature(
    "events in continuous time (`when` alone)",
    ("events",),
    _GENERAL,
    lambda problem: bool(problem.model.continuous_events),
)
WALLS = Feature("reflecting walls", ("sde", "reflect"), _GENERAL, lambda problem: bool(problem.model.walls))
OPEN_END = Feature("`horizon: inf`", ("sde", "horizon"), _GENERAL, lambda problem: problem.is_open_ended)

EVENTS = frozenset({DATED_EVENTS, JUMPS, CROSSINGS, WALLS, OPEN_END})
SEVERAL_OUTPUTS = frozenset({SEVERAL_PAYOFFS, STATISTICS})
_FEATURES = (
    EXERCISE,
    RANDOM_START,
    SEVERAL_PAYOFFS,
    STATISTICS,
    OPEN_END,
    WALLS,
    CROSSINGS,
    JUMPS,
    DATED_EVENTS,
)


def require_supported(method: str, supported: Collection[Feature], problem: Problem) -> None:
    """Raises UnsupportedFeature if the problem has a feature that is not among those supported."""
    if problem.exercise:
        # A policy is fitted and judged from one known state at time 0.
        _refuse(f"with `exercise`, {method}", (RANDOM_START, _DRAW_AT_START), problem)
    _refuse(method, [feature for feature in _FEATURES if feature not in supported], problem)


def _refuse(method: str, features: Collection[Feature], problem: Problem) -> None:
    for feature in features:
        if feature.is_in(problem):
            error = UnsupportedFeature(
                f"{method} cannot take a problem with {feature.name}", f"Methods that fit: {feature.methods}."
            )
            error.feature_key = feature.key
            raise error


def require_exercise(method: str, problem: Problem) -> None:
    if not problem.exercise:
        error = UnsupportedFeature(
            f"{method} needs `exercise` dates", f"Methods that fit: {_GENERAL} and others."
        )
        error.feature_key = ("payoff",)
        raise error
