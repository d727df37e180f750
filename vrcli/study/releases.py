"""A release is known by the digest of its code, and has kinds of run that it is known to have got wrong."""

from collections.abc import Callable
from dataclasses import dataclass

from vrcli.config import Cell
from vrcli.problem import TIME
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends


@dataclass(frozen=True)
class Release:
    """`digests` are the `versions.code` of its manifests. Each of its `faults` picks out some cells."""

    version: str
    digests: tuple[str, ...]
    faults: tuple[Callable[[Cell], bool], ...]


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
    """Returns whether an event's rate depends on a variable that a `when` event sets."""
    model = cell.problem.model
    targets = [symbol for event in model.continuous_events for symbol in event.targets]
    return any(event.rate is not None and depends(event.rate, targets) for event in model.events)


RELEASES = (
    # The second digest is of an earlier build, which wrote tests/fixtures/format_1.
    Release(
        "0.1.0",
        ("eda718882c0f6da2a679090d", "561b1639c43d25ac2612813a"),
        (_grids_could_miss_something, _options_were_ignored),
    ),
    Release("0.2.0", ("2526d921596081545e76b342",), (_rate_saw_a_set_late,)),
)


def release_with(code: str) -> Release | None:
    """Returns the earlier release whose code has this digest, if there is one."""
    return next((release for release in RELEASES if code in release.digests), None)
