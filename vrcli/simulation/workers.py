"""One run's blocks of paths are spread over processes, with results that do not depend on how many."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

from vrcli.meter import Meter, charge

Task = TypeVar("Task")
Result = TypeVar("Result")

BLOCK_COST = 6e8
"""A block has this many counted operations: from 0.01 to 0.05 s, by the kernel."""

# Fewer blocks than this are done before a worker process would have started.
_WORTH_SPREADING = 8


class Workers(Protocol):
    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
        """Yields results in the order of the tasks, of which only a few are in flight at a time."""


def spread(
    workers: Workers | None, function: Callable[[Task], Result], tasks: Iterable[Task], count: int
) -> Iterator[Result]:
    """Yields map(function, tasks) for `count` blocks, here if they are few.

    What workers spend is counted here.
    """
    if workers is None or count < _WORTH_SPREADING:
        yield from map(function, tasks)
        return
    for result, cost in workers.map(functools.partial(_with_cost, function), tasks):
        charge(cost)
        yield result


def _with_cost(function: Callable[[Task], Result], task: Task) -> tuple[Result, int]:
    meter = Meter()
    return function(task), meter.cost
