"""The `Workers` that a study gives to a run: in the study's own process, and inside a worker."""

import itertools
from collections.abc import Callable, Iterable, Iterator

from vrcli.execution.executor import Executor
from vrcli.execution.remote import Result, Task, attempt
from vrcli.meter import Meter, charge_time, compiling
from vrcli.simulation.workers import BLOCK_COST

_SPREAD_TO_SERIAL = 5


class Summed:
    """Times a spread run as if one core had done it all, so that it compares with the study's other runs."""

    def __init__(self, executor: Executor) -> None:
        self.executor = executor

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        outcomes = self.executor.outcomes(function, tasks)
        while True:
            with compiling():
                outcome = next(outcomes, None)
            if outcome is None:
                return
            charge_time(outcome.seconds, outcome.cpu_seconds)
            yield outcome.result()


class HandBack(BaseException):
    """The run is better spread over all the workers. No estimator's `except Exception` must stop this."""


class HandingBack:
    """Gives the run up if the blocks ahead dwarf what it has done, which would be done again.

    Runs that are handed back take turns, and `rivals` of them could have gone side by side.
    """

    def __init__(self, rivals: int) -> None:
        self.rivals = rivals
        self.meter = Meter()

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        most = int(_SPREAD_TO_SERIAL * self.rivals * self.meter.cost / BLOCK_COST)
        ahead = list(itertools.islice(tasks, most + 1))
        if len(ahead) > most:
            raise HandBack
        return (attempt(function, task).result() for task in ahead)
