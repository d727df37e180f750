"""This module computes one answer to a stated accuracy, with every worker on the one run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from vrcli.adaptation.context import Progress
from vrcli.adaptation.plan import Plan
from vrcli.config import Cell
from vrcli.display.watcher import Watcher
from vrcli.errors import ConfigError, EventError
from vrcli.estimators import Estimate, Run
from vrcli.estimators.base import Planning
from vrcli.execution.executor import Executor
from vrcli.meter import Meter
from vrcli.study.forecast import Forecast
from vrcli.study.runs import streams
from vrcli.study.time_limit import TimeLimited


class Interrupted(KeyboardInterrupt):
    """This is Ctrl-C, with the answer so far if there is one."""

    def __init__(self, so_far: Estimate | None) -> None:
        super().__init__()
        self.so_far = so_far


def run_of(cell: Cell, executor: Executor | None = None) -> Run:
    """Returns the run that has the same numbers as the first repetition of the cell in a study."""
    own, shared = streams(cell.stream_name, cell.seed)
    warnings = list(cell.warnings)
    return Run(
        cell.problem, cell.epsilon, own.child(0), shared, executor, warnings=warnings, relative=cell.relative
    )


def answer(
    cell: Cell,
    executor: Executor | None,
    watcher: Watcher,
    max_seconds: float | None = None,
    began: float | None = None,
) -> Estimate:
    """Returns the cell's answer, or the best that can be had in `max_seconds` from the time `began`."""
    forecast, meter = Forecast(), Meter()
    so_far: Estimate | None = None
    deadline = None if max_seconds is None else (began or time.monotonic()) + max_seconds

    def observe(progress: Progress) -> None:
        nonlocal so_far
        so_far = progress.so_far or so_far
        if deadline is None:
            watcher.progress(_note(so_far), forecast.remaining(progress.remaining_cost), progress.is_rough)
        else:
            watcher.progress(_note(so_far), max(deadline - time.monotonic(), 0))

    run = replace(run_of(cell, executor), observer=observe)
    if deadline is None:
        try:
            with locating(cell):
                return cell.estimator.execute(run)
        except KeyboardInterrupt:
            raise Interrupted(so_far and _unfinished(so_far, cell, run, meter, "interrupted")) from None

    limited = TimeLimited(cell.estimator, run, deadline)
    try:
        with locating(cell):
            best = limited.best_answer()
    except KeyboardInterrupt:
        raise Interrupted(
            limited.best and _unfinished(limited.best, cell, run, meter, "interrupted")
        ) from None
    if limited.has_met_epsilon:
        return replace(best, seconds=meter.seconds, cost=meter.cost)
    return _unfinished(
        best, cell, run, meter, f"ε was not reached in the time limit of {max_seconds:g} s: stopped"
    )


def plan(cell: Cell, executor: Executor | None, watcher: Watcher) -> Plan:
    """Returns the choices behind the cell's answer, so that they can be run again at other values."""
    if not isinstance(estimator := cell.estimator, Planning):
        fix = "Plan with `auto`, `mlmc` or `smc`."
        raise ConfigError(f"{estimator.method} makes choices as it samples, so it has no plan", fix)
    forecast = Forecast()

    def observe(progress: Progress) -> None:
        watcher.progress(
            _note(progress.so_far), forecast.remaining(progress.remaining_cost), progress.is_rough
        )

    with locating(cell):
        made = estimator.plan_with_derivatives(replace(run_of(cell, executor), observer=observe))
    return replace(made, context=replace(made.context, workers=None, observer=None))


def _note(so_far: Estimate | None) -> str:
    return f"{so_far.estimate:.8g} ± {so_far.stderr:.2g}" if so_far else "pilot runs"


@contextmanager
def locating(cell: Cell) -> Iterator[None]:
    """Adds its file and line to the error of an event."""
    try:
        yield
    except EventError as error:
        error.complaint.location = cell.places.get(error.complaint.key, "")
        raise


def _unfinished(so_far: Estimate, cell: Cell, run: Run, meter: Meter, how: str) -> Estimate:
    """Returns an answer so far, with a warning that says how far it has come."""
    name, worst = max(so_far.outputs.items(), key=lambda named: named[1].rmse)
    where = f" in {name}" if len(so_far.outputs) > 1 else ""
    unknown = ", without the bias, which was not estimated" if so_far.bias is None else ""
    asked = f"{cell.epsilon:.3g}" if cell.relative is None else f"{100 * cell.relative:.3g}%"
    notice = f"{how} at an RMSE of about {worst.rmse:.2g}{where}{unknown}; {asked} was asked for"
    # `auto` leaves its scheme unset until it has chosen one.
    scheme = {"scheme": cell.estimator.scheme} if cell.estimator.scheme else {}
    return replace(
        so_far,
        method=so_far.method or cell.estimator.method,
        settings={**scheme, **so_far.settings},
        details={**so_far.details, "interrupted": True},
        warnings=tuple(dict.fromkeys((notice, *run.warnings, *so_far.warnings))),
        seconds=meter.seconds,
        cost=meter.cost,
    )
