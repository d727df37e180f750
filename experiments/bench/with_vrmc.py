"""vrmc, from a config to an answer, with a worker for each core that it is pinned to."""

import contextlib
import functools
import json
import multiprocessing.util
import re
import signal
import time
from unittest import mock

from bench import runs
from bench.cases import config
from vrcli import ConfigError, RunError
from vrcli.adaptation.sample import Sample
from vrcli.config import load_request, load_study
from vrcli.display.watcher import Watcher
from vrcli.estimators import Run
from vrcli.execution.processes import Processes
from vrcli.execution.resources import usable_cores
from vrcli.kernels import native
from vrcli.kernels.streams import Stream
from vrcli.schemes import SCHEMES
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
    return _on_fixed_paths(load_study(source, changes).cells[0])


def sampler(text):
    """The first estimator of a config in JSON."""
    return _on_fixed_paths(load_study(json.loads(text)).cells[0])


def _on_fixed_paths(cell):
    def run(paths):
        estimator = cell.estimator.model_copy(update={"paths": paths})
        result = estimator.execute(Run(cell.problem, None, Stream("benchmark"), workers=_workers()))
        return result.estimate, result.stderr

    return run


class Late(BaseException):
    """The run has used its CPU time. No `except Exception` in an estimator must catch this."""


@contextlib.contextmanager
def cpu_limit(seconds):
    def stop(*_):
        raise Late

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


@contextlib.contextmanager
def _sample_costs():
    """Yields a list with the cost of each sample that gives an estimate. The last is the answer's."""
    costs, estimate = [], Sample.estimate

    def noted(sample, *arguments, **options):
        costs.append(sum(term.tally.cost for term in sample.terms))
        return estimate(sample, *arguments, **options)

    with mock.patch.object(Sample, "estimate", noted):
        yield costs


def _solve(source, seed, limit, method):
    try:
        with cpu_limit(limit), _sample_costs() as costs:
            cell = load_request(source | {"seed": seed}, source["epsilon"], method)
            wall, cpu = time.perf_counter(), time.process_time()
            result = answer(cell, _workers(), Watcher())
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    except Late:
        return runs.Run(failure=f"no answer in {limit:g} s")
    except (ConfigError, RunError) as error:
        return runs.Run(failure=" ".join(str(error).split())[:120], is_refused=isinstance(error, ConfigError))
    known = source["reference"]
    known = known if isinstance(known, dict) else {result.first_output: known}
    pairs = [(result.outputs[name], cell.problem.scope.number(value)) for name, value in known.items()]
    chosen = [result.settings.get(name) for name in ("scheme", "sampling", "control_variate")]
    has_one_sample = costs and not cell.problem.exercise
    return runs.Run(
        errors=tuple((output.estimate - truth) / cell.epsilon for output, truth in pairs),
        covered=tuple(_covers(output, truth) for output, truth in pairs),
        # The estimate's own seconds are wall time without compilation.
        seconds=result.seconds if _workers() else result.seconds * cpu / wall,
        pilot_share=max(1 - costs[-1] / result.cost, 0) if has_one_sample else None,
        choice=", ".join(filter(None, [result.method != "auto" and result.method, *chosen])),
        warning=next(iter(result.warnings), ""),
    )


def _covers(output, truth):
    return bool(output.low <= truth <= output.high)


def solver():
    return _solve


def schemes():
    """Gives a function that says of each scheme if its noise is Gaussian, as a Brownian bridge needs."""
    return lambda: {name: scheme.law.is_gaussian for name, scheme in SCHEMES.items()}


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
