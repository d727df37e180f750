"""A running study's account: it journals each run, and tells what is done and how long the rest will take."""

import statistics
import time
from collections.abc import Sequence

from vrcli.display.watcher import Watcher
from vrcli.estimators.run import Progress
from vrcli.study.forecast import Forecast
from vrcli.study.plan import Job
from vrcli.study.record import Record
from vrcli.study.runs import Observer

_TELLING_SHARE = 0.01


class Ledger:
    def __init__(self, jobs: Sequence[Job], workers: int, watcher: Watcher) -> None:
        self.jobs = jobs
        self.workers = workers
        self.watcher = watcher
        self.total = sum(job.repetitions for job in jobs)
        self.reused = self.total - sum(job.unfinished for job in jobs)
        self.computed = 0
        self.failures: list[Record] = []
        self._warned: set[Job] = set()
        self._silent_until = 0.0
        self.tell()

    @property
    def saved(self) -> int:
        return self.reused + self.computed

    def enter(self, job: Job, records: Sequence[Record], seconds: float = 0.0) -> None:
        for record in records:
            job.journal.append([record])
            job.unfinished -= 1
            if record.ok:
                self.computed += 1
                continue
            self.failures.append(record)
            if job not in self._warned:
                self._warned.add(job)
                self.watcher.warn(f"{record.cell} failed: {record.error}")
        job.pace = seconds / len(records) or job.pace
        self.tell()

    def follow(self, job: Job) -> Observer:
        """An observer for one of the job's runs, made in this process."""
        forecast = Forecast()

        def observe(progress: Progress) -> None:
            if (remaining := forecast.remaining(progress.remaining_cost)) is not None:
                self.tell(job, remaining)

        return observe

    def tell(self, running: Job | None = None, its_seconds: float = 0.0) -> None:
        """It goes through every cell, so it is skipped as often as keeps it to a small share of the time."""
        if (start := time.perf_counter()) < self._silent_until:
            return
        counts = {job: count for job in self.jobs if (count := job.unfinished - (job is running))}
        paces = self._paces()
        if paces:
            work = sum(count * paces[job] for job, count in counts.items())
            remaining: float | None = its_seconds + work / max(min(self.workers, sum(counts.values())), 1)
        else:
            remaining = its_seconds * (1 + sum(counts.values())) if running else None
        failed = f", {len(self.failures):,} failed" if self.failures else ""
        self.watcher.progress(f"{self.saved + len(self.failures):,}/{self.total:,} runs{failed}", remaining)
        self._silent_until = start + (time.perf_counter() - start) / _TELLING_SHARE

    def _paces(self) -> dict[Job, float]:
        """A cell not yet timed is guessed from its estimator's cell before it, as ε⁻². Empty if none is."""
        known = [job.pace for job in self.jobs if job.pace]
        if not known:
            return {}
        typical = statistics.fmean(known)
        paces: dict[Job, float] = {}
        before: dict[str, Job] = {}
        for job in self.jobs:
            label, epsilon = job.recipe.blank.estimator, job.recipe.epsilon
            guess = typical
            if last := before.get(label):
                guess = paces[last] * ((last.recipe.epsilon or 1) / (epsilon or 1)) ** 2
            paces[job], before[label] = job.pace or guess, job
        return paces
