"""vrmc, from a config to an answer, with a worker for each core that it is pinned to."""

import functools
import multiprocessing.util
import re
import time
from unittest import mock

from bench.cases import config
from vrcli.config import load_request, load_study
from vrcli.display.watcher import Watcher
from vrcli.estimators import Run
from vrcli.execution.cores import usable_cores
from vrcli.execution.processes import Processes
from vrcli.kernels import native
from vrcli.kernels.streams import Stream
from vrcli.study.single import answer


@functools.cache
def _workers():
    """Kept from run to run: starting them is timed in the sections on whole processes."""
    if usable_cores() == 1:
        return None
    workers = Processes(usable_cores())
    multiprocessing.util.Finalize(None, workers.close, exitpriority=100)
    return workers


def stepper(problem, steps, method="smc", changes=()):
    """With Euler's scheme, or on `shifted_5d` that of the paper. `changes` are as for `--set`."""
    source = config(problem) | {"estimators": {method: {"steps": steps, "paths": 2}}}
    if problem == "shifted_5d":
        source["scheme"] = "weak_taylor2"
    cell = load_study(source, changes).cells[0]

    def run(paths):
        estimator = cell.estimator.model_copy(update={"paths": paths})
        result = estimator.execute(Run(cell.problem, None, Stream("benchmark"), workers=_workers()))
        return result.estimate, result.stderr

    return run


def solver(problem):
    """Gives the estimate, the method, and the share of the time that was not spent compiling."""
    source = config(problem)

    def run(epsilon, seed):
        cell = load_request(source | {"seed": seed}, epsilon)
        start = time.perf_counter()
        result = answer(cell, _workers(), Watcher())
        share = result.seconds / (time.perf_counter() - start)
        chosen = [result.settings.get(name) for name in ("scheme", "sampling", "control_variate")]
        return result.estimate, ", ".join(filter(None, [result.method, *chosen])), share

    return run


def instructions(problem):
    """The arithmetic instructions of every kernel that a run loads, counted by what they work on."""

    def count():
        listings, load = [], native.load

        def listing_load(source, cost):
            listings.append(native.assembly(source, cost))
            return load(source, cost)

        with mock.patch.object(native, "load", listing_load):
            stepper(problem, 4)(4096)
        operands = re.findall(
            r"^\s*v?(?:add|sub|mul|div|sqrt|fn?m\w+)[ps]d\s.*%([xyz]mm)", "\n".join(listings), re.M
        )
        return {register: operands.count(register) for register in ("xmm", "ymm", "zmm")}

    return count
