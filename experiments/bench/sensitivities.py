"""Derivatives: the cases with known answers, their cost beside the value's, their peers, and plans."""

import math
import statistics

import numpy as np
from common import WRONG

from bench import gradient_peers
from bench.cases import cases, chosen, config
from bench.gradient_peers import Engine
from bench.harness import Pinned, Task, fastest, installed, ratio

_SOLVER = Task("with_vrmc_gradients.solver")
_TINY_CASES, _TINY_LOOSENING = ("sensitivities/barrier", "sensitivities/autocall"), 30

_STEPS, _WIDTHS = (1, 2, 4, 8, 16, 32, 64, 128), (1600, 800, 400, 200, 100, 50, 25)
_RANDOM, _SOBOL = "random points", "Sobol points along principal components"
_ENGINES = {
    "sensitivities/heston": [
        Engine(
            "jax",
            f"`jax.grad`, {name}, {points}",
            "with_jax_grad.heston",
            _STEPS[2:],
            "steps",
            order,
            is_sobol,
            (scheme, is_sobol),
        )
        for name, scheme, order, points, is_sobol in (
            ("Euler", "euler", 1, _RANDOM, False),
            ("second-order splitting", "splitting", 2, _RANDOM, False),
            ("second-order splitting", "splitting", 2, _SOBOL, True),
        )
    ],
    "sensitivities/barrier": [
        Engine(
            "jax",
            f"`jax.grad`, survival weights, {points}",
            "with_jax_grad.barrier",
            _STEPS,
            "steps",
            2,
            is_sobol,
            (is_sobol,),
        )
        for points, is_sobol in ((_RANDOM, False), (_SOBOL, True))
    ],
    # dal-python must run through the points of every repetition before the one that it gives.
    "sensitivities/autocall": [
        Engine(
            "dal",
            "dal-python, compiled, adjoints, Sobol",
            "with_dal.autocall_gradient",
            _WIDTHS,
            "spot units of smoothing",
            2,
            True,
            repetitions=6,
            runs_paid=21,
        )
    ],
}
# The manual's quotes are prices at these values, which a fit must find to this share.
_FITTED, _FIT_TOLERANCE = {"v": 0.04, "kappa": 2, "theta": 0.05, "xi": 0.4, "rho": -0.6}, 0.1

_CASES_NOTE = """\
`auto` on one core, on each file in `tests/cases/sensitivities` at its `epsilon`. Seconds are CPU time \
for the value and every derivative, with the pilots but without compilation. "Widest" is the largest \
half-width of any derivative's 95% interval on any seed, and "RMSE" the largest of any derivative, both \
as a share of its true value."""
_COST_NOTE = """\
Median CPU seconds on one core, with and without `wrt`, on the same seeds and at the same ε. The surface \
is a local volatility on 20 × 30 points, with a derivative in each."""
_OVERHEAD_NOTE = """\
Milliseconds for a plan at an accuracy of 1%, the least of {count} runs at new values. "Samples" is the \
same simulation on samplers that are already bound to their values. The rest is checking the values, \
binding them, and the answer with its errors."""


def measure(page, options):
    names = _TINY_CASES if options.tiny else chosen(cases("sensitivities"), options)
    loosening = _TINY_LOOSENING if options.tiny else 1
    problems = {name: _loosened(config(name), loosening) for name in names}
    with Pinned(DAL_NUM_THREADS="1") as process:
        series = _cases(page, process, options, problems)
        costed = {
            _short(name): problems[name]
            for name in ("sensitivities/basket", "sensitivities/heston")
            if name in problems
        }
        if not options.case:
            costed["surface"] = _loosened(_surface(*((2, 3) if options.tiny else (20, 30))), loosening)
        _cost(page, process, options, costed)
        _against_peers(page, process, options, problems, series)
        if not options.case:
            _plans(page, process, options)


def _short(name):
    return name.removeprefix("sensitivities/")


def _loosened(source, factor):
    return source | {"epsilon": factor * float(source["epsilon"])}


def _surface(times, spots):
    t, s = np.linspace(0, 1, times), np.linspace(50, 200, spots)
    values = 0.2 + 0.15 * np.log(s / 110) ** 2 / (1 + t[:, None]) - 0.08 * np.log(s / 100)
    table = {"points": [t.tolist(), s.tolist()], "values": values.tolist()}
    source = {key: value for key, value in config("events/surface").items() if key != "reference"}
    return source | {"tables": {"vol": table}, "wrt": ["vol"]}


def _repeated(process, source, options, seeds, seconds):
    """Returns runs on three seeds or more, until the seconds are spent. A first one warms the caches."""
    process.time(_SOLVER, source, 0)
    runs, spent = [], 0.0
    for seed in range(2 if options.tiny else options.seeds or seeds):
        if len(runs) >= 3 and spent > (options.seconds or seconds):
            break
        timing = process.time(_SOLVER, source, seed)
        runs.append(timing.answer)
        spent += timing.seconds
    return runs


def _worst_rmse(runs):
    return float(np.sqrt(np.mean(np.square([run.errors for run in runs]), axis=0)).max())


def _cases(page, process, options, problems):
    rows, series, shares = [], {}, []
    for name, source in problems.items():
        series[name] = runs = _repeated(process, source, options, seeds=100, seconds=6)
        covered, times = [hit for run in runs for hit in run.covered], [run.seconds for run in runs]
        shares.append((sum(covered), len(covered)))
        # Three half-widths are about six standard errors.
        is_wrong = any((np.abs(run.errors) > 3 * np.array(run.half_widths)).any() for run in runs)
        remark = WRONG if is_wrong else next((run.warning[:80] for run in runs if run.warning), None)
        widest = max(max(run.half_widths) for run in runs)
        accuracy = [f"±{100 * widest:.2g}%", f"{100 * _worst_rmse(runs):.2g}%", "{}/{}".format(*shares[-1])]
        counts = [len(source["x-gradient"]), len(runs)]
        rows.append(
            page.progress([_short(name), *counts, *accuracy, statistics.median(times), max(times), remark])
        )
    header = ["Case", "Derivatives", "Seeds", "Widest", "RMSE", "Covered", "Median, s", "Slowest", "Remark"]
    page.table("Widths, times and coverage", header, rows, _CASES_NOTE)
    hits, intervals = map(sum, zip(*shares, strict=True))
    by_case = statistics.fmean(hit / count for hit, count in shares)
    page.text(
        f"Pooled, {hits / intervals:.1%} of the {intervals:,} intervals cover. "
        f"With each case weighted alike, it is {by_case:.1%}."
    )
    return series


def _cost(page, process, options, problems):
    rows = []
    for name, source in problems.items():
        both = _repeated(process, source, options, seeds=7, seconds=3)
        alone = _repeated(process, source | {"wrt": []}, options, seeds=len(both), seconds=3)
        value, gradient = (statistics.median(run.seconds for run in runs) for runs in (alone, both))
        rows.append(page.progress([name, value, gradient, ratio(gradient, value)]))
    if rows:
        page.table(
            "The cost of a gradient", ["Case", "Value", "Value and gradient", "Ratio"], rows, _COST_NOTE
        )


def _against_peers(page, process, options, problems, series):
    rows = []
    for name in (name for name in _ENGINES if name in series):
        accuracy, own = _worst_rmse(series[name]), statistics.fmean(run.seconds for run in series[name])
        for engine in (engine for engine in _ENGINES[name] if installed(engine.package)):
            if options.tiny:
                engine = engine._replace(settings=engine.settings[:1], repetitions=2)
            truth, seconds = problems[name]["x-gradient"], 0.01 if options.tiny else 1.5
            best = gradient_peers.projection(process, engine, name, truth, accuracy, seconds)
            theirs = [f"biased even at {best.setting} {engine.unit}", None, None]
            if best.seconds < math.inf:
                settings = f"{best.setting} {engine.unit}, {best.paths:.2g} paths at rate {best.rate:.2f}"
                theirs = [settings, best.seconds, ratio(best.seconds, own)]
            rows.append(page.progress([_short(name), f"{100 * accuracy:.2g}%", own, engine.name, *theirs]))
    if rows:
        header = ["Case", "Accuracy", "vrmc", "Peer", "Its settings", "Its seconds", "Lead"]
        page.table("Against peers", header, rows, gradient_peers.NOTE)


def _plans(page, process, options):
    calibration = Task("with_vrmc_gradients.calibration")
    timings = [process.time(calibration) for _ in range(1 if options.tiny else 4)]
    fitted, misfit = timings[0].answer
    is_wrong = any(abs(fitted[name] / value - 1) > _FIT_TOLERANCE for name, value in _FITTED.items())
    found = ", ".join(f"{name} = {value:.3g}" for name, value in fitted.items())
    row = [timings[0].seconds, fastest(timings).seconds, WRONG if is_wrong else found, float(misfit)]
    note = (
        "The example of `docs/python.md`, in CPU seconds from loading the models to the fit. The first run "
        "also derives the steps, and loads or compiles their kernels."
    )
    page.table(
        "Heston fitted to 15 quotes", ["First run", "Later runs", "Fit", "Largest misfit"], [row], note
    )

    count, rows = 3 if options.tiny else 200, []
    planned = {
        "call": (config("sensitivities/call"), {"sigma": 0.21}),
        "autocall": (config("sensitivities/autocall"), {"sigma": 0.31}),
        "heston": (config("sensitivities/heston"), {"xi": 0.41, "rho": -0.5}),
        "surface, one entry": (_surface(20, 30), {"vol[3,10]": 0.22}),
    }
    for name, (source, values) in list(planned.items())[: 1 if options.tiny else None]:
        whole, alone, terms = process.time(Task("with_vrmc_gradients.overhead"), source, values, count).answer
        rows.append(page.progress([name, terms, 1e3 * whole, 1e3 * alone, 1e3 * (whole - alone)]))
    header = ["Case", "Terms", "`plan.run`", "Samples", "The rest"]
    page.table("What a plan's run adds", header, rows, _OVERHEAD_NOTE.format(count=count))
