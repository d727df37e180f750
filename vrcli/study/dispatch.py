"""Giving runs out: whole ones to the workers in batches, and the few long ones block by block."""

import functools
import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from vrcli.execution.executor import Executor, Pending, WorkerLost
from vrcli.execution.remote import Outcome
from vrcli.meter import Meter
from vrcli.problem import Problem
from vrcli.study.ledger import Ledger
from vrcli.study.plan import Job
from vrcli.study.record import Record
from vrcli.study.runs import Recipe, perform
from vrcli.study.spreading import HandBack, HandingBack, Summed

_BATCH_SECONDS = 0.1
_LARGEST_BATCH = 200
# A cell's runs come in at least this many batches, so that they meet the machine in as many states.
_FEWEST_BATCHES = 10
_WORTH_FOLLOWING = 2.0


@dataclass(frozen=True)
class _Batch:
    """With `rivals`, it is one run that its worker may hand back. `losses` counts the workers it has lost."""

    job: Job
    repetitions: Sequence[int]
    rivals: int = 0
    losses: int = 0


def dispatch(jobs: Sequence[Job], executor: Executor | None, ledger: Ledger) -> None:
    """References go first, with every worker. So do a study's runs when they are far fewer than workers."""
    _run_here(_batches([job for job in jobs if job.is_reference], 1), executor, ledger)
    count = sum(len(job.waiting) for job in jobs)
    if executor and count**2 > executor.size:
        handed_back = _run_in_workers(_batches(jobs, executor.size), executor, ledger)
        _run_here(iter(handed_back), executor, ledger)
    else:
        _run_here(_batches(jobs, 1), executor, ledger)


def _batches(jobs: Sequence[Job], workers: int) -> Iterator[_Batch]:
    """One run of each cell, which gives a forecast. Then the cells of each sweep point take turns.

    So a spell of load falls on every estimator alike, and a process needs one point's kernels at a time. In
    each turn the slowest cells go first, so that workers end together. The repetitions that are left over
    once every worker has had as many may be handed back.
    """
    rivals = min(sum(len(job.waiting) for job in jobs), workers)
    to_do = {job: len(job.waiting) for job in jobs}

    def take(job: Job) -> _Batch:
        fitting = int(_BATCH_SECONDS / max(job.pace or math.inf, _BATCH_SECONDS / _LARGEST_BATCH))
        count = max(min(fitting, to_do[job] // _FEWEST_BATCHES), 1)
        may_spread = not fitting and len(job.waiting) <= to_do[job] % workers
        taken, job.waiting[:count] = job.waiting[:count], []
        return _Batch(job, taken, rivals if may_spread else 0)

    def turn(number: int) -> tuple[float, float, int]:
        job = jobs[number]
        return 1 - len(job.waiting) / to_do[job], -(job.pace or math.inf), number

    for job in jobs:
        if job.waiting and job.pace is None:
            yield take(job)
    points: dict[str, list[int]] = {}
    for number in sorted(range(len(jobs)), key=lambda number: -(jobs[number].pace or math.inf)):
        points.setdefault(repr(jobs[number].recipe.blank.sweep), []).append(number)
    for numbers in points.values():
        queue = sorted(turn(number) for number in numbers if jobs[number].waiting)
        while queue:
            *_, number = heapq.heappop(queue)
            yield take(jobs[number])
            if jobs[number].waiting:
                heapq.heappush(queue, turn(number))


def _run_here(batches: Iterator[_Batch], executor: Executor | None, ledger: Ledger) -> None:
    workers = Summed(executor) if executor else None
    for batch in batches:
        job = batch.job
        for repetition in batch.repetitions:
            observer = ledger.follow(job) if (job.pace or math.inf) > _WORTH_FOLLOWING else None
            meter = Meter()
            record = perform(job.problem, job.recipe, repetition, workers, observer)
            ledger.enter(job, [record], meter.seconds)


def _run_in_workers(batches: Iterator[_Batch], executor: Executor, ledger: Ledger) -> list[_Batch]:
    """Returns the runs that were handed back."""
    shared: dict[Problem, Any] = {}
    flying: dict[Pending, _Batch] = {}
    retries: list[_Batch] = []
    handed_back: list[_Batch] = []
    while True:
        while len(flying) < executor.size and (batch := retries.pop() if retries else next(batches, None)):
            if (problem := batch.job.problem) not in shared:
                shared[problem] = executor.share(functools.partial(_perform_batch, problem))
            task = batch.job.recipe, batch.repetitions, batch.rivals
            flying[executor.submit(shared[problem], task)] = batch
        if not flying:
            return handed_back
        ledger.tell()
        for done in executor.wait(flying):
            batch = flying.pop(done)
            outcome = executor.collect(done) or Outcome(WorkerLost())
            job, result, losses = batch.job, outcome.value, batch.losses + 1
            if isinstance(result, WorkerLost) and losses < executor.attempts:
                # One at a time, in case one of them is the cause.
                retries += [replace(batch, repetitions=[n], losses=losses) for n in batch.repetitions]
            elif isinstance(result, Exception):
                ledger.enter(job, [job.recipe.failure(n, result) for n in batch.repetitions])
            elif result:
                ledger.enter(job, result, outcome.seconds)
            else:
                handed_back.append(batch)


def _perform_batch(problem: Problem, task: tuple[Recipe, Sequence[int], int]) -> list[Record]:
    """Empty if the run is handed back."""
    recipe, repetitions, rivals = task
    try:
        return [perform(problem, recipe, n, HandingBack(rivals) if rivals else None) for n in repetitions]
    except HandBack:
        return []
