"""Events, jumps and tables: the cases with known answers, their peers, and growth with dates and jumps."""

import json
import math
import statistics
import tempfile
from typing import NamedTuple

import numpy as np
from common import WRONG

from bench import heston_peers
from bench.cases import CASES, cases, chosen, config, reference
from bench.harness import VRMC, Pinned, ProcessFailed, Task, fastest, installed, ratio, whole_process
from bench.heston_peers import Engine
from bench.runs import repeat

_STEPS = (4, 8, 16, 32, 64, 128, 256, 512, 1024)
_DAL, _BATES = "dal-python's script engine, Sobol", "QuantLib `MCEuropeanHestonEngine`, Sobol"
_ON_SOBOL_POINTS = {
    "events/autocall": [Engine(_DAL, "with_dal.autocall", (2,), 1, True, 6)],
    "events/surface": [Engine(_DAL, "with_dal.surface", _STEPS, 1, True, 6)],
    "events/bates": [
        Engine(_BATES, "with_quantlib.bates", _STEPS, 2, True, 6),
        Engine(f"{_BATES}, antithetic", "with_quantlib.bates_antithetic", _STEPS, 2, True, 6),
    ],
}
_EXITS = ("events/decision", "events/cube_exit")
# A loop's bias is measured at the first step, where it is large, and its speed and variance at the second.
_COARSE_STEP, _FINE_STEP = 2**-8, 2**-12
_TINY_CASES, _TINY_LOOSENING = ("events/autocall", "events/birth_death"), 30

_CASES_NOTE = """\
`auto` on one core, on each file in `tests/cases/events` at its `epsilon`. "Run" is CPU time with the pilots \
but without compilation. "Covered" counts the 95% intervals that hold the true value, over all outputs. \
"Process" is a whole `vrmc estimate` on an empty kernel cache."""
_PEERS_NOTE = """\
CPU seconds on one core to an RMSE of ε. vrmc's mean time covers pilots, every output and an error bar. A \
lead below 1 is a loss. Every peer's time is projected, and nothing is charged for choosing its settings.

- dal-python and QuantLib run on ever finer grids, where blocks of their Sobol points give the bias, the \
deviation, its rate of decay and the speed. Doubt about the bias favours them. They get the grid and the \
paths that reach ε soonest.
- rebop is exact, so its paths follow from the variance.
- The Numba loop's bias is c√h, with c measured on steps of {coarse:g}. It gets the cheapest step, at which \
c²h = ε²/2, and the paths that the variance V then needs, 2V/ε². Its speed is measured on steps of {fine:g}, \
and only its time of exit is held to ε."""
_GROWTH_NOTE = """\
Seconds on one core and the process's peak memory, for `smc` on a fixed number of paths."""


class Peer(NamedTuple):
    """`seconds` is None for a wrong answer."""

    name: str
    settings: str
    seconds: float | None


def measure(page, options):
    names = _TINY_CASES if options.tiny else chosen(cases("events"), options)
    problems = {name: _problem(name, _TINY_LOOSENING if options.tiny else 1) for name in names}
    ours = _our_runs(page, options, problems)
    _against_peers(page, problems, ours, effort=0.01 if options.tiny else 1)
    if not options.case:
        _growth(page, scale=0.01 if options.tiny else 1)


def _problem(name, loosening):
    source = config(name)
    for table in source.get("tables", {}).values():
        if "file" in table:
            table["file"] = str((CASES / name).parent / table["file"])
    return source | {"epsilon": loosening * float(source["epsilon"])}


def _our_runs(page, options, problems):
    """Adds the table of the cases, and returns the mean time of each that is answered rightly."""
    seeds, limit = range(2 if options.tiny else options.seeds or 40), options.limit or 20
    rows, seconds, covered = [], {}, []
    with Pinned() as process:
        for name, source in problems.items():
            runs = repeat(process, source, seeds, limit, seconds=options.seconds or 3, fewest=3)
            if not runs.failure and not runs.is_wrong:
                seconds[name] = statistics.fmean(runs.times)
            covered += [hit for run in runs.answered for hit in run.covered]
            errors = [len(runs.answered), runs.rmse, runs.coverage]
            times = [runs.median_seconds, max(runs.times, default=None), *_cold(name, source, limit)]
            remark = WRONG if runs.is_wrong else runs.remark
            rows.append(page.progress([_short(name), source["epsilon"], *errors, *times, remark]))
    header = ["Case", "ε", "Seeds", "RMSE/ε", "Covered", "Median run, s", "Slowest", "Process, s", "Peak MB"]
    page.table("Time, memory and coverage", [*header, "Remark"], rows, _CASES_NOTE)
    if covered:
        page.text(f"Pooled, {statistics.fmean(covered):.1%} of the {len(covered):,} intervals cover.")
    return seconds


def _cold(name, source, limit):
    """Returns the seconds and the megabytes of a whole process."""
    command = [*VRMC, "estimate", CASES / f"{name}.yaml", "--epsilon", source["epsilon"], "--workers", 1]
    with tempfile.TemporaryDirectory() as cache:
        try:
            timing = whole_process(command, limit=limit, VRMC_CACHE_DIR=cache)
        except ProcessFailed as failed:
            return "stopped" if failed.was_stopped else "fails", None
    return timing.seconds, timing.megabytes


def _short(name):
    return name.removeprefix("events/")


def _against_peers(page, problems, ours, effort):
    rows = []
    with Pinned(DAL_NUM_THREADS="1") as process:
        for name, source in problems.items():
            own = ours.get(name)
            for peer in _peers(process, name, source["epsilon"], effort):
                theirs = [peer.name, peer.settings, peer.seconds or WRONG, ratio(peer.seconds, own)]
                rows.append(page.progress([_short(name), own, *theirs]))
    header = ["Case", "vrmc, s", "Peer", "Its settings", "Its seconds", "vrmc's lead"]
    page.table("Against peers", header, rows, _PEERS_NOTE.format(coarse=_COARSE_STEP, fine=_FINE_STEP))


def _peers(process, name, epsilon, effort):
    if name in _ON_SOBOL_POINTS:
        for best in heston_peers.projections(process, _ON_SOBOL_POINTS[name], name, epsilon, effort / 2):
            paths = best.measured.paths * best.seconds / best.measured.seconds
            settings = f"{best.resolution} steps, {paths:.2g} paths, error ∝ paths^−{best.rate:.2f}"
            yield Peer(best.engine.name, settings, best.seconds if best.seconds < math.inf else None)
    elif name in _EXITS:
        yield _boundary_loop(process, name, epsilon, effort)
    elif name == "events/birth_death" and installed("rebop"):
        yield _rebop(process, name, epsilon, effort)


def _rebop(process, name, epsilon, effort):
    timing = fastest(process.time(Task("with_rebop.birth_death"), int(40_000 * effort)) for _ in range(2))
    sizes = timing.answer
    # The second is the variance of the linearised standard deviation.
    variance = max(sizes.var(), np.var((sizes - sizes.mean()) ** 2) / (4 * sizes.var()))
    is_right = abs(sizes.mean() - reference(name)) < 4 * sizes.std() / math.sqrt(len(sizes))
    paths = variance / epsilon**2
    return Peer("rebop", f"{paths:.2g} paths", timing.seconds * paths / len(sizes) if is_right else None)


def _boundary_loop(process, name, epsilon, effort):
    task = Task("with_numba_exits.loop", (_short(name),))
    coarse = process.time(task, int(400_000 * effort), _COARSE_STEP).answer
    fine = fastest(process.time(task, int(20_000 * effort), _FINE_STEP) for _ in range(2))
    slope = (coarse.mean() - reference(name)) / math.sqrt(_COARSE_STEP)
    unexplained = fine.answer.mean() - reference(name) - slope * math.sqrt(_FINE_STEP)
    is_right = abs(unexplained) < 4 * fine.answer.std() / math.sqrt(len(fine.answer))
    step, paths = (epsilon / slope) ** 2 / 2, 2 * fine.answer.var() / epsilon**2
    seconds = fine.seconds * paths / len(fine.answer) * _FINE_STEP / step
    return Peer("Numba loop", f"steps of {step:.2g}, {paths:.2g} paths", seconds if is_right else None)


def _growth(page, scale):
    asset = {"equations": ["dS = 0.05*S dt + 0.2*S dW"], "initial": {"S": 100}, "horizon": 1}

    def dividends(dates):
        return asset, {"at": f"k/{dates} for k in 1..{dates}", "set": {"S": f"S - k/{dates}^2"}}

    def jump_diffusion(jumps):
        return asset, {"rate": jumps, "set": {"S": "S*exp(normal(0, 0.01))"}}

    def pure_jumps(jumps):
        return {"initial": {"S": 100}, "horizon": 1}, {"rate": f"{jumps}*100/S", "set": {"S": "201 - S"}}

    def timed(job, size, paths):
        sde, event = job(size)
        method = {"smc": {"scheme": "exact", "steps": 1, "paths": 2}}
        source = {"sde": sde, "events": [event], "payoff": "S", "estimators": method}
        task = Task("with_vrmc.sampler", (json.dumps(source),))
        with Pinned() as process:
            process.time(task, 64)
            return fastest(process.time(task, max(int(paths * scale), 64)) for _ in range(2))

    jobs = {
        "Dates of a dividend, 100 to 1,000": (dividends, 100, 1e5),
        "Jumps of a diffusion, 10 to 100 a path": (jump_diffusion, 10, 2e5),
        "Jumps alone, 1,000 to 10,000 a path": (pure_jumps, 1000, 1e4),
    }
    rows = []
    for name, (job, size, paths) in list(jobs.items())[: None if scale == 1 else 1]:
        small, large = timed(job, size, paths), timed(job, 10 * size, paths)
        times = [small.seconds, large.seconds, ratio(large.seconds, small.seconds)]
        rows.append([name, *times, small.megabytes, large.megabytes])
    header = ["What grows", "Seconds", "Ten times", "Ratio", "Peak MB", "Ten times"]
    page.table("Ten times the dates and the jumps", header, rows, _GROWTH_NOTE)
