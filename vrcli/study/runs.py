"""One run of a cell: its random numbers, its timing, and its record whether it succeeds or not."""

import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace

from vrcli.adaptation.context import Progress
from vrcli.errors import ConfigError, RunError
from vrcli.estimators import Estimate, Estimator, Run
from vrcli.execution.executor import ClusterLost
from vrcli.kernels.streams import Stream
from vrcli.meter import Meter
from vrcli.plugin_files import place_of
from vrcli.problem import Problem
from vrcli.simulation.workers import Workers
from vrcli.study.record import Record, plain

Observer = Callable[[Progress], None]

_WORTH_TIMING_AGAIN = 0.25
_NO_COMPILATION = 1e-4


@dataclass(frozen=True)
class Recipe:
    """A cell without its problem, which is sent to a worker once for all cells. `blank` names its records."""

    estimator: Estimator
    epsilon: float | None
    stream: Stream
    shared: Stream
    blank: Record

    def failure(self, repetition: int, error: BaseException) -> Record:
        expected = isinstance(error, RunError | ConfigError)
        details = {} if expected else {"traceback": "".join(traceback.format_exception(error))}
        return replace(
            self.blank, repetition=repetition, status="failed", error=describe(error), details=details
        )


def streams(name: str, seed: int) -> tuple[Stream, Stream]:
    """Returns a cell's own stream, and the one that it shares with every cell of that seed."""
    return Stream(name), Stream("shared").child(seed)


def describe(error: BaseException) -> str:
    if isinstance(error, RunError | ConfigError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory. Use fewer steps, a smaller basis or fewer workers."
    return ": ".join(filter(None, [place_of(error), type(error).__name__, str(error)]))


def perform(
    problem: Problem,
    recipe: Recipe,
    repetition: int,
    workers: Workers | None = None,
    observer: Observer | None = None,
) -> Record:
    def execute(observer: Observer | None) -> Estimate:
        stream = recipe.stream.child(repetition)
        return recipe.estimator.execute(
            Run(problem, recipe.epsilon, stream, recipe.shared, workers, observer)
        )

    try:
        result = _well_timed(execute, observer)
        numbers = ("estimate", "stderr", "variance", "bias", "low", "high", "seconds", "cpu_seconds", "cost")
        found = {name: plain(getattr(result, name)) for name in (*numbers, "settings", "details", "warnings")}
        outputs = {name: plain(output.as_dict()) for name, output in result.other_outputs.items()}
        gradient = {name: plain(each.as_dict()) for name, each in result.gradient.items()}
        return replace(recipe.blank, repetition=repetition, outputs=outputs, gradient=gradient, **found)
    except ClusterLost:
        raise
    except (Exception, SystemExit) as error:
        return recipe.failure(repetition, error)


def _well_timed(execute: Callable[[Observer | None], Estimate], observer: Observer | None) -> Estimate:
    """Compilation is off the clock, but the first calls around it are slow too, and so is being observed.

    A short run that met either is made again, with the same numbers and a true time.
    """
    modules, start, meter = len(sys.modules), time.perf_counter(), Meter()
    result = execute(observer)
    off_the_clock = time.perf_counter() - start - meter.seconds
    disturbed = observer or off_the_clock > _NO_COMPILATION or len(sys.modules) > modules
    if disturbed and (result.cpu_seconds or result.seconds) < _WORTH_TIMING_AGAIN:
        again = execute(None)
        return replace(result, seconds=again.seconds, cpu_seconds=again.cpu_seconds)
    return result
