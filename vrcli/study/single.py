"""One answer to a stated accuracy, from one run that has every worker."""

import math
from dataclasses import replace

from vrcli.config import Cell
from vrcli.estimators import Estimate, Run
from vrcli.estimators.run import Progress
from vrcli.meter import Meter
from vrcli.study.executor import Executor
from vrcli.study.forecast import Forecast
from vrcli.study.runs import streams
from vrcli.study.watcher import Watcher


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the answer so far if there is one."""

    def __init__(self, so_far: Estimate | None) -> None:
        super().__init__()
        self.so_far = so_far


def rmse(result: Estimate) -> float:
    return math.hypot(result.stderr, result.bias or 0.0)


def answer(cell: Cell, executor: Executor | None, watcher: Watcher) -> Estimate:
    """The same numbers as the first repetition of that cell in a study."""
    forecast, meter = Forecast(), Meter()
    so_far: Estimate | None = None

    def observe(progress: Progress) -> None:
        nonlocal so_far
        so_far = progress.so_far or so_far
        note = f"{so_far.estimate:.8g} ± {so_far.stderr:.2g}" if so_far else "pilot runs"
        watcher.progress(note, forecast.remaining(progress.remaining_cost))

    own, shared = streams(cell.stream_name, cell.seed)
    run = Run(cell.problem, cell.epsilon, own.child(0), shared, executor, observe, list(cell.warnings))
    try:
        return cell.estimator.execute(run)
    except KeyboardInterrupt:
        raise Interrupted(so_far and _unfinished(so_far, cell, run, meter)) from None


def _unfinished(so_far: Estimate, cell: Cell, run: Run, meter: Meter) -> Estimate:
    unknown = ", without the bias, which was not estimated" if so_far.bias is None else ""
    notice = f"interrupted at an RMSE of about {rmse(so_far):.2g}{unknown}; {cell.epsilon:.3g} was asked for"
    method = so_far.method or cell.estimator.method
    # `auto` has a scheme among its options, but chooses its own.
    scheme = {} if cell.estimator.method == "auto" else {"scheme": cell.estimator.scheme}
    return replace(
        so_far,
        method=method,
        settings={**scheme, **so_far.settings},
        details={**so_far.details, "interrupted": True},
        warnings=tuple(dict.fromkeys((notice, *run.warnings, *so_far.warnings))),
        seconds=meter.seconds,
        cost=meter.cost,
    )
