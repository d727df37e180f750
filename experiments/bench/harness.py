"""Timing a contender in a process that is pinned to its cores. Needs Linux.

On one core the clock is the process's CPU time, which other programs disturb little. On two it is wall time.
"""

import functools
import importlib.metadata
import importlib.util
import math
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

CORES = sorted(os.sched_getaffinity(0))[:2]
ONE_CORE = CORES[:1]
TWO_CORES = CORES if len(CORES) == 2 else None
"""It is None where only one core may be used, and the figures for two are then left out."""
PEERS = ("jax", "diffrax", "QuantLib", "qmcpy", "pyfeng", "dal", "rebop")
_DISTRIBUTIONS = {"dal": "dal-python"}
VRMC = [sys.executable, "-m", "vrcli"]
# Only vrmc's workers use a second core; a peer gets it by running a second copy.
_THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Timing(NamedTuple):
    answer: Any
    seconds: float
    megabytes: float


class Task(NamedTuple):
    """`factory`, as "module.function", is called once with `setup`, off the clock, to make what is timed."""

    factory: str
    setup: tuple = ()


class Pinned(ProcessPoolExecutor):
    def __init__(self, cores=ONE_CORE, **environment):
        super().__init__(1, multiprocessing.get_context("spawn"), _pin, (cores, environment))
        self.cores = cores

    def begin(self, task, *arguments):
        return self.submit(_time, task, arguments)

    def time(self, task, *arguments):
        return self.begin(task, *arguments).result()


def _pin(cores, environment):
    os.sched_setaffinity(0, cores)
    os.environ.update(_THREADS | environment)


@functools.cache
def _prepared(task):
    module, function = task.factory.split(".")
    return getattr(importlib.import_module(f"bench.{module}"), function)(*task.setup)


def _time(task, arguments):
    function = _prepared(task)
    clock = time.process_time if len(os.sched_getaffinity(0)) == 1 else time.perf_counter
    start = clock()
    answer = function(*arguments)
    return Timing(answer, clock() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def side_by_side(copies, task, *arguments):
    """The wall time for every copy to do the same task at once."""
    start = time.perf_counter()
    for future in [copy.begin(task, *arguments) for copy in copies]:
        future.result()
    return time.perf_counter() - start


class ProcessFailed(RuntimeError):
    def __init__(self, process, errors):
        super().__init__(f"{' '.join(process.args)} failed:\n{errors}")
        self.was_stopped = process.returncode == -signal.SIGKILL


def whole_process(command, cores=ONE_CORE, limit=None, folder=None, **environment):
    """Returns a command's output, its time from start to exit, and the peak memory of its largest process.

    It runs in `folder`, and is killed after `limit` CPU seconds.
    """

    def confine():
        os.sched_setaffinity(0, cores)
        if limit:
            resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(limit), math.ceil(limit)))

    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=output,
            stderr=errors,
            env=os.environ | _THREADS | environment,
            cwd=folder,
            preexec_fn=confine,
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = usage.ru_utime + usage.ru_stime if len(cores) == 1 else time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise ProcessFailed(process, errors.read())
        return Timing(output.read(), seconds, usage.ru_maxrss / 1024)


def fastest(timings):
    return min(timings, key=lambda timing: timing.seconds)


def ratio(first, second):
    return first / second if first and second else None


def installed(package):
    return importlib.util.find_spec(package) is not None


def missing_peers():
    return [package for package in PEERS if not installed(package)]


def versions():
    packages = filter(installed, ("vrcli", "numpy", "numba", *PEERS))
    return ", ".join(
        f"{package} {importlib.metadata.version(_DISTRIBUTIONS.get(package, package))}"
        for package in packages
    )


class Load:
    """This measures what else the machine does from now on, so that a page can say if it was quiet."""

    def __init__(self):
        self._began, self._others = time.perf_counter(), self._seconds_of_others()

    @staticmethod
    def _seconds_of_others():
        user, nice, system = map(int, Path("/proc/stat").read_text().split()[1:4])
        return (user + nice + system) / os.sysconf("SC_CLK_TCK") - sum(os.times()[:4])

    def described(self):
        seconds = time.perf_counter() - self._began
        others = max(self._seconds_of_others() - self._others, 0) / seconds
        return (
            f"This page took {seconds:.0f} s{'' if TWO_CORES else ', confined to one core'}. "
            f"Other work, such as another page's, kept {others:.1f} cores busy meanwhile."
        )
