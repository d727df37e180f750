"""A running study's account: it journals each run, and tells what is done and how long the rest will take."""

import statistics
import time
from collections.abc import Sequence

from vrcli.display.progress import roughly
from vrcli.display.watcher import Watcher
from vrcli.estimators.run import Progress
from vrcli.study.forecast import Forecast
from vrcli.study.plan import Job
from vrcli.study.record import Record
from vrcli.study.runs import Observer

_TELLING_SHARE = 0.01
# Runs in flight count in full, though they may be about to end. While they are at most this share of the work
# that is left, the forecast is at most three times too long.
_MOST_IN_FLIGHT = 2 / 3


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
        # A record's own time leaves out what only a cell's first run pays. A failed run has none.
        job.pace = statistics.fmean(each.seconds or seconds / len(records) for each in records) or job.pace
        self.tell()

    def follow(self, job: Job) -> Observer:
        """An observer for one of the job's runs, made in this process."""
        forecast, start = Forecast(), time.perf_counter()

        def observe(progress: Progress) -> None:
            remaining = forecast.remaining(progress.remaining_cost)
            if remaining is not None and not progress.is_rough:
                self.tell(job, remaining, time.perf_counter() - start + remaining)

        return observe

    def tell(self, running: Job | None = None, its_seconds: float = 0.0, its_pace: float = 0.0) -> None:
        """Reports progress. A run of `running` needs `its_seconds` more, and `its_pace` in all.

        It goes through every cell, so it is skipped as often as keeps it to a small share of the time.
        """
        if (start := time.perf_counter()) < self._silent_until:
            return
        remaining = self._remaining(running, its_seconds, its_pace)
        note = f"{self.saved + len(self.failures):,}/{self.total:,} runs"
        if self.failures:
            note += f", {len(self.failures):,} failed"
        if running and remaining is None:
            note += f", about {roughly(its_seconds)} more for this one"
        self.watcher.progress(note, remaining)
        self._silent_until = start + (time.perf_counter() - start) / _TELLING_SHARE

    def _remaining(self, running: Job | None, its_seconds: float, its_pace: float) -> float | None:
        """Returns the seconds left, or None until every cell is timed: one says little about another."""
        counts = {job: count for job in self.jobs if (count := job.unfinished - (job is running))}
        if running and not running.pace:
            # The followed run has every worker, so its pace is already that of them all.
            its_seconds += counts.pop(running, 0) * its_pace
        paces = {job: job.pace for job in counts if job.pace}
        if len(paces) < len(counts) or not (counts or running):
            return None
        work = sum(count * paces[job] for job, count in counts.items())
        workers = max(min(self.workers, sum(counts.values())), 1)
        if not running and self.workers > 1 and workers * max(paces.values()) > _MOST_IN_FLIGHT * work:
            return None
        return its_seconds + work / workers
