"""Time slopes of the papers' studies on a quiet machine, and with every core kept busy by another program."""

import csv
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from belomestny import STUDIES
from common import CONFIGS

from bench.cases import chosen
from bench.harness import CORES, VRMC, whole_process

# It goes through 64 MB, and so takes the caches as well as the core. It ends when its parent does.
_BUSY = """
import os, numpy
os.sched_setaffinity(0, [{core}])
parent, values = os.getppid(), numpy.ones(1 << 23)
while os.getppid() == parent:
    numpy.sqrt(values, out=values)
"""
_TINY = ("epsilon=[2^-2, 2^-3]", "repetitions=2")


def measure(page, options):
    rows = []
    for name in ["paper1_weak_euler"] if options.tiny else chosen(STUDIES, options):
        overrides = _TINY if options.tiny else [f"repetitions={options.seeds}"] * bool(options.seeds)
        command = [*VRMC, "run", CONFIGS / f"{name}.yaml", *(f"--set={each}" for each in overrides)]
        command += ["--only=rcv", "--workers=1"] * options.tiny
        quiet, quiet_seconds = _time_slopes(command, name)
        with ExitStack() as others:
            for core in CORES[: 1 if options.tiny else None]:
                other = others.enter_context(
                    subprocess.Popen([sys.executable, "-c", _BUSY.format(core=core)])
                )
                others.callback(other.kill)
            busy, busy_seconds = _time_slopes(command, name)
        for estimator, slope in quiet.items():
            loaded = busy[estimator]
            change = None if None in (slope, loaded) else f"{loaded - slope:+.2f}"
            rows.append(page.progress([name, estimator, slope, loaded, change, busy_seconds / quiet_seconds]))
    header = ["Study", "Method", "Quiet", "Busy", "Change", "The study took longer by"]
    page.table("Time slopes", header, rows, "Both studies of a pair have the same random numbers.")


def _time_slopes(command, name):
    with tempfile.TemporaryDirectory() as out:
        seconds = whole_process([*command, "--quiet", "--out", out], CORES).seconds
        lines = csv.DictReader((Path(out) / name / "slopes.csv").read_text("utf-8").splitlines())
    return {
        line["estimator"]: float(line["time_slope"]) if line["time_slope"] else None for line in lines
    }, seconds
