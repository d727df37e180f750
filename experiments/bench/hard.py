"""The hard cases, each in a whole process, and on request beside release 0.1.0."""

import json
import statistics
import subprocess
import tempfile
from typing import NamedTuple

from common import ROOT, WRONG

from bench.cases import CASES, cases, chosen, config
from bench.harness import VRMC, ProcessFailed, whole_process

RELEASE = "1787231"
# An error of more than so many ε is no chance, if the RMSE is ε.
_WRONG_ERROR = 4

_NOTE = """\
One `vrmc estimate` of each file in `tests/cases/hard` to its `epsilon`, on one core and with the default \
seed. "Run" is the time that it reports, which has the pilots but neither start-up nor compilation. \
"Process" is CPU time from start to exit, with the kernel cache empty and then filled. A process is stopped \
after {limit:g} s."""
_RELEASE_NOTE = """ \
Release 0.1.0 runs in turn with today's code, on an empty cache. Where it is stopped, fails or is wrong, it \
is charged {limit:g} s, so that the speed-up is a lower bound."""


class Answer(NamedTuple):
    """`error` is in units of ε. `failure` says why there is no right answer, if there is none."""

    error: float | None = None
    run_seconds: float | None = None
    process_seconds: float | None = None
    megabytes: float | None = None
    failure: str = ""


def _estimate(case, limit, cache, code=ROOT):
    known = config(case)
    epsilon, truth = float(known["epsilon"]), float(known["reference"])
    command = [*VRMC, "estimate", CASES / f"{case}.yaml", "--epsilon", epsilon, "--workers", 1, "--json"]
    try:
        timing = whole_process(command, limit=limit, folder=code, VRMC_CACHE_DIR=cache)
    except ProcessFailed as failed:
        return Answer(failure="stopped" if failed.was_stopped else "fails")
    result = json.loads(timing.answer)
    error = (result["estimate"] - truth) / epsilon
    failure = "wrong" if abs(error) > _WRONG_ERROR else ""
    return Answer(error, result["seconds"], timing.seconds, timing.megabytes, failure)


def _unpack_release(folder):
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], check=True, stdout=subprocess.PIPE)
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)


def measure(page, options):
    names = ["hard/bessel"] if options.tiny else chosen(cases("hard"), options)
    limit, rows, speed_ups = options.limit or 60, [], []
    with tempfile.TemporaryDirectory() as release:
        if options.release:
            _unpack_release(release)
        for case in names:
            with tempfile.TemporaryDirectory() as cache:
                cold = _estimate(case, limit, cache)
                warm = cold if cold.failure or options.tiny else _estimate(case, limit, cache)
            verdict = WRONG if warm.failure == "wrong" else warm.failure or warm.error
            times = [warm.run_seconds, cold.process_seconds, warm.process_seconds]
            row = [
                case.removeprefix("hard/"),
                float(config(case)["epsilon"]),
                verdict,
                *times,
                cold.megabytes,
            ]
            if options.release:
                with tempfile.TemporaryDirectory() as cache:
                    old = _estimate(case, limit, cache, release)
                row += [old.failure or old.run_seconds, None]
                if not warm.failure:
                    run, process = (limit, limit) if old.failure else (old.run_seconds, old.process_seconds)
                    speed_ups.append((run / warm.run_seconds, process / cold.process_seconds))
                    row[-1] = f"{'over ' if old.failure else ''}{speed_ups[-1][0]:,.1f}"
            rows.append(page.progress(row))
    header = ["Case", "ε", "Error/ε", "Run, s", "Process, cold", "Process, warm", "Peak MB"]
    note = _NOTE
    if options.release:
        header, note = [*header, "0.1.0's run, s", "Speed-up"], note + _RELEASE_NOTE
    page.table("Time and memory", header, rows, note.format(limit=limit))
    if speed_ups:
        of_runs, of_processes = map(statistics.geometric_mean, zip(*speed_ups, strict=True))
        page.text(
            f"Over the {len(speed_ups)} cases of {len(rows)} that today's code answers, the geometric mean "
            f"of the speed-ups is {of_runs:,.1f}× for the runs and {of_processes:,.1f}× for cold processes."
        )
