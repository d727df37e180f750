"""A release is known by the digest of its code, and has kinds of run that it is known to have got wrong."""

from collections.abc import Callable
from dataclasses import dataclass

from vrcli.config import Cell
from vrcli.problem import TIME, Problem
from vrcli.problem.steepness import jump_in_noise
from vrcli.schemes.stiffness import has_steep_noise
from vrcli.simulation.rounding import with_steps_up_to_rounding
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, evaluate, variables
from vrcli.symbolic.functions import Expr


@dataclass(frozen=True)
class Release:
    """`digests` are the `versions.code` of its manifests. Each of its `faults` picks out some cells."""

    version: str
    digests: tuple[str, ...]
    faults: tuple[Callable[[Cell], bool], ...]
    keys_can_be_formed: bool = True
    """Whether today's code can compute the release's key of a cell, which proves the cell unchanged."""


def _grids_could_miss_something(cell: Cell) -> bool:
    """Returns whether a term that is integrated over time depends on time, or jumps as the state moves."""
    model = cell.problem.model
    integrands = [carried.rate for carried in model.path_states]
    return any(
        depends(term, [TIME]) or contains(term, fn.DISCONTINUITIES, model.markov_state)
        for term in (*model.coefficients, model.discount, model.source, *integrands)
    )


def _options_were_ignored(cell: Cell) -> bool:
    """Returns whether `auto` was given options that it once ignored on a problem with `exercise`."""
    estimator = cell.as_configured
    given = estimator.model_fields_set & {"scheme", "sampling", "bridge"}
    return bool(estimator.method == "auto" and cell.problem.exercise and given)


def _rate_saw_a_set_late(cell: Cell) -> bool:
    return cell.problem.model.crossings_reach_a_rate


def _touching_counted_as_crossing(cell: Cell) -> bool:
    """Returns whether a path can come to the level of a strict comparison and not pass it."""
    model = cell.problem.model
    boundaries = [each for event in model.continuous_events for each in event.boundaries]
    halts = {(each.coordinate, each.level) for each in boundaries if not each.is_strict}
    halts |= {(wall.state, wall.level) for wall in model.walls}
    return any(
        (each.coordinate, each.level) in halts or _may_lack_noise(cell.problem, each.coordinate)
        for each in boundaries
        if each.is_strict and each.coordinate != TIME
    )


def _extremum_rounded_past_its_start(cell: Cell) -> bool:
    """Returns whether a running extremum that can stay at its initial value is compared with something."""
    model = cell.problem.model
    return any(
        contains(model.rewards, fn.DISCONTINUITIES, [carried.symbol])
        and _may_lack_noise(cell.problem, carried.watched)
        for carried in model.path_states
        if carried.extremum
    )


def _may_lack_noise(problem: Problem, expr: Expr) -> bool:
    """Returns whether the expression has no noise at the start, or an event can switch its noise off."""
    model, variance = problem.model, problem.model.variance(expr)
    switched = {x for event in model.own_events for x in event.targets} - model.driven
    if depends(variance, switched) or not variables(variance) <= problem.start.keys() | {TIME}:
        return True
    return not evaluate(variance, problem.start | {TIME: 0.0}) > 0


def _edge_was_watched(cell: Cell) -> bool:
    return bool(cell.problem.model.approaches)


def _steep_noise_was_differentiated(cell: Cell) -> bool:
    """Returns whether the noise is steep or jumps, under a scheme that may have used its derivatives."""
    problem = cell.problem
    if cell.as_configured.scheme == "euler":
        return False
    return has_steep_noise(problem) or jump_in_noise(problem.model, problem.start) is not None


def _steps_were_compared_exactly(cell: Cell) -> bool:
    return with_steps_up_to_rounding(cell.problem.model) != cell.problem.model


_MENDED_IN_0_3 = (
    _rate_saw_a_set_late,
    _touching_counted_as_crossing,
    _extremum_rounded_past_its_start,
    _edge_was_watched,
    _steep_noise_was_differentiated,
    _steps_were_compared_exactly,
)

RELEASES = (
    # The second digest is of an earlier build, which wrote tests/fixtures/format_1.
    Release(
        "0.1.0",
        ("eda718882c0f6da2a679090d", "561b1639c43d25ac2612813a"),
        (_grids_could_miss_something, _options_were_ignored, *_MENDED_IN_0_3),
        keys_can_be_formed=False,
    ),
    Release("0.2.0", ("2526d921596081545e76b342",), _MENDED_IN_0_3),
)


def release_with(code: str) -> Release | None:
    """Returns the earlier release whose code has this digest, if there is one."""
    return next((release for release in RELEASES if code in release.digests), None)
