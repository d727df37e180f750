"""Small studies, a method that misbehaves on request, and `vrmc` in this process or in its own."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import yaml

from vrcli.display.watcher import Watcher
from vrcli.estimators import Estimate, Estimator
from vrcli.execution.opening import open_executor
from vrcli.meter import charge, compiling
from vrcli.simulation.workers import BLOCK_COST, spread
from vrcli.study.runner import claim, run_study, select

PROBLEM = {
    "parameters": {"mu": 0.1},
    "sde": {"equations": ["dX = mu*X * dt + 0.2*X * dW"], "initial": {"X": 1}, "horizon": 1},
    "payoff": "X",
    "reference": "exp(mu)",
}
STUDY = PROBLEM | {
    "name": "growth",
    "epsilon": [0.1, 0.05],
    "repetitions": 3,
    "estimators": {"smc": {"steps": 4, "paths": "1/eps^2"}},
}
PATIENCE = 180


class Scripted(Estimator):
    """Does as it is told. Its details say which processes did the work."""

    method = "scripted"
    blocks: int = 0
    raises: bool = False
    dies_unless: str = ""
    """A file that the first victim makes, if it can."""
    compile_seconds: float = 0.0

    def run(self, run):
        if self.raises:
            raise ZeroDivisionError("as asked")
        if self.dies_unless:
            die_unless(self.dies_unless)
        with compiling():
            spin(self.compile_seconds)
        processes = set(spread(run.workers, block, range(self.blocks), self.blocks))
        details = {"driver": os.getpid(), "processes": sorted(processes)}
        return Estimate(run.stream.generator().random(), 1.0, 1.0, details=details)


def block(_):
    charge(BLOCK_COST)
    time.sleep(0.02)
    spin(0.002)
    return os.getpid()


def spin(cpu_seconds):
    end = time.thread_time() + cpu_seconds
    while time.thread_time() < end:
        pass


def die_unless(marker):
    if not Path(marker).exists():
        with contextlib.suppress(OSError):
            Path(marker).touch()
        os.kill(os.getpid(), signal.SIGKILL)


@contextlib.contextmanager
def scripted():
    """The method is known only inside this block, so tests that go through every method do not meet it."""
    from vrcli.estimators.registry import methods

    methods()["scripted"] = Scripted
    try:
        yield
    finally:
        del methods()["scripted"]


def compute(config, out, executor=None, overrides=(), only=(), fresh=False, watcher=None):
    """A study without its report."""
    selection = select(config, overrides, only, False)
    folder = out / selection.study.name
    with claim(folder):
        return run_study(selection, folder, executor, fresh, watcher or Watcher())


@contextlib.contextmanager
def two_workers():
    with open_executor(2) as executor:
        yield executor


def lines(folder, name="runs.jsonl"):
    """The whole lines, each of which must be JSON."""
    path = folder / name
    return [json.loads(line) for line in path.read_bytes().split(b"\n")[:-1]] if path.exists() else []


def numbers(folder):
    """All that must not depend on how the runs were made."""
    return {
        (run["estimator"], run["epsilon"], run["repetition"]): (run["estimate"], run["stderr"], run["cost"])
        for run in lines(folder)
    }


def written(folder, config, name="study.yaml"):
    (folder / name).write_text(yaml.safe_dump(config, sort_keys=False), encoding="utf-8")
    return folder / name


def vrmc(*arguments):
    from typer.testing import CliRunner

    from vrcli.cli.app import app

    return CliRunner().invoke(app, list(map(str, arguments)), prog_name="vrmc", catch_exceptions=False)


@contextlib.contextmanager
def process(*arguments, **options):
    """Python in a process group of its own, as a terminal would start it. It is never left running."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"} | options
    # A shell's background job ignores Ctrl-C, and so would its children.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        child = subprocess.Popen([sys.executable, *map(str, arguments)], start_new_session=True, **options)
    finally:
        signal.signal(signal.SIGINT, before)
    with child:
        try:
            yield child
        finally:
            if child.poll() is None:
                os.killpg(child.pid, signal.SIGKILL)


def finished(*arguments, **options):
    with process(*arguments, **options) as child:
        stdout, stderr = child.communicate(timeout=PATIENCE)
    return subprocess.CompletedProcess(arguments, child.returncode, stdout, stderr)


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.03)
    return value


def is_gone(child):
    try:
        return child.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
