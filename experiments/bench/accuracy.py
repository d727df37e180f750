"""Time to a given RMSE, as realised over several seeds."""

import math
import statistics
from typing import NamedTuple

from bench.cases import config, reference
from bench.harness import CORES, Pinned, Task, fastest, installed
from bench.runs import repeat

# At each ε the best peer needs a second or more, unless the true value has too few digits for that.
_EPSILON = {
    "heston": 1e-3,
    "basket": 1e-5,
    "pages_call": 5e-4,
    "asian": 2e-5,
    "pages_barrier": 3e-4,
    "bermudan_put": 5e-3,
    "paper1_5d": 1e-3,
    "shifted_5d": 2e-3,
}
# The steps, and the largest size that is run: 1/abs_tol for QMCPy, and paths for the others.
_QMCPY = {
    "heston": (32, 600),
    "basket": (1, 16000),
    "pages_call": (1, 600),
    "asian": (13, 6000),
    "pages_barrier": (1, 2500),
    "paper1_5d": (8, 800),
    "shifted_5d": (64, 160),
}
_QUANTLIB = {
    "heston": (8, 2**19),
    "pages_call": (1, 2**22),
    "asian": (13, 2**19),
    "pages_barrier": (1, 2**22),
    "bermudan_put": (50, 2**17),
}
_DIFFRAX = {
    "heston": (8, 2**18),
    "basket": (1, 2**19),
    "pages_call": (1, 2**22),
    "asian": (13, 2**18),
    "pages_barrier": (1, 2**22),
    "paper1_5d": (4, 2**17),
    "shifted_5d": (2048, 2**12),
}
_SEEDS, _HALVINGS = 8, 5
_SECONDS_FOR_OUR_SEEDS = 8

_NOTE = """\
Seconds to reach an RMSE of ε, warmed up, with Monte Carlo engines only: several of these problems have far \
quicker formulas or grids. vrmc is given the config and ε, and its mean time covers pilots and an error bar.

Peers get their choices for free: log-prices, the steps (the best power of two), and the paths or the \
tolerance at which the realised error is just ε. QMCPy (`CubQMCNetG`, principal components) and QuantLib \
(Sobol points, with its bridge where the engine has one) run at six sizes, and the time is read from the \
fitted rate. diffrax samples plainly, so its time follows from its variance; its bias is not charged. \
A time over twice the longest run's is marked as extrapolated. On two cores a peer is credited with half \
its time. Where a peer has no ready-made option it is given the payoff as the config states it, with \
nothing integrated by hand. QuantLib has no geometric basket, and only QuantLib has early exercise."""


class Result(NamedTuple):
    """`needed` is the time to ε on one core, or None for a wrong answer. The rest is what was run."""

    name: str
    seeds: int
    rmse: float
    seconds: float
    needed: float | None


def measure(page, options):
    problems, shrink = (("asian",), 32) if options.tiny else (_EPSILON, 1)
    epsilons = {problem: _EPSILON[problem] * shrink for problem in problems}
    peers = {problem: [] for problem in problems}
    for package, sizes, contender in (
        ("qmcpy", _QMCPY, _qmcpy),
        ("QuantLib", _QUANTLIB, _quantlib),
        ("diffrax", _DIFFRAX, _diffrax),
    ):
        if not installed(package):
            continue
        with Pinned(CORES[:1]) as first, Pinned(CORES[-1:]) as second:
            for problem in filter(sizes.get, problems):
                steps, size = sizes[problem]
                peers[problem].append(
                    contender((first, second), problem, epsilons[problem], steps, size // shrink)
                )
    summary, details = [], []
    with Pinned() as one, Pinned(CORES) as two:
        for problem, epsilon in epsilons.items():
            ours, on_two = _ours(one, two, problem, epsilon)
            best = min(peers[problem], key=lambda peer: peer.needed or math.inf, default=ours)
            row = [problem, epsilon, _shown(ours), on_two, best.name, _shown(best), None, None]
            if ours.needed and best.needed:
                lead = best.needed / ours.needed
                row[-2:] = lead, best.needed / 2 / on_two
            summary.append(row)
            details += [[problem, *result[:-1], _shown(result)] for result in (ours, *peers[problem])]
    header = ["Problem", "ε", "vrmc, one core", "Two cores", "Best peer", "Its time, one core"]
    page.table("Against the best peer", [*header, "vrmc's lead, one", "Lead, two"], summary, _NOTE)
    header = ["Problem", "Contender", "Seeds", "RMSE as run", "Seconds as run", "Seconds to ε"]
    page.table("Every contender, on one core", header, details)


def _shown(result):
    if result.needed is None:
        return "WRONG ANSWER"
    return f"{result.needed:.2g} (extrapolated)" if result.needed > 2 * result.seconds else result.needed


def _rms(values):
    return math.sqrt(statistics.fmean(value * value for value in values))


def _ours(one, two, problem, epsilon):
    source = config(problem) | {"epsilon": epsilon}
    runs = repeat(one, source, range(32), 60, seconds=_SECONDS_FOR_OUR_SEEDS, fewest=4)
    seconds = statistics.fmean(runs.times)
    return Result("vrmc", len(runs.times), runs.rmse, seconds, None if runs.is_wrong else seconds), seconds


def _qmcpy(processes, problem, epsilon, steps, size):
    return _by_fitted_rate(
        "QMCPy", processes, Task("with_qmcpy.solver", (problem, steps)), epsilon, size, _SEEDS
    )


def _quantlib(processes, problem, epsilon, steps, size):
    """Its points are not scrambled, and the seed only moves coordinates after the 32nd."""
    task, seeds = Task("with_quantlib.solver", (problem, steps)), _SEEDS if steps > 32 else 1
    return _by_fitted_rate("QuantLib", processes, task, epsilon, size, seeds)


def _by_fitted_rate(name, processes, task, epsilon, size, seeds):
    """Fit RMSE = level · paths^−rate: the rate on every size, and the level on the three largest."""
    paths, errors = [], []
    for halving in range(_HALVINGS + 1):
        runs = [processes[k % 2].begin(task, size / 2**halving, halving * seeds + k) for k in range(seeds)]
        answers, counts = zip(*(run.result().answer for run in runs), strict=True)
        paths.append(statistics.fmean(counts))
        errors.append([answer - reference(task.setup[0]) for answer in answers])
    rmse = list(map(_rms, errors))
    slope = statistics.linear_regression(list(map(math.log, paths)), list(map(math.log, rmse))).slope
    rate = max(-slope, 0.5)
    level = _rms(error * (count / paths[0]) ** rate for error, count in zip(rmse[:3], paths, strict=False))
    alone = processes[0].time(task, size, 0)
    seconds = alone.seconds * paths[0] / alone.answer[1]
    spread = statistics.stdev(error for size_errors in errors for error in size_errors)
    right = abs(statistics.fmean(errors[0])) <= epsilon + 4 * spread / math.sqrt(seeds)
    return Result(name, seeds, rmse[0], seconds, seconds * (level / epsilon) ** (1 / rate) if right else None)


def _diffrax(processes, problem, epsilon, steps, size):
    task = Task("with_diffrax.solver", (problem, steps))
    best = fastest(processes[0].time(task, size, seed) for seed in range(3))
    estimate, stderr = best.answer
    right = abs(estimate - reference(problem)) <= epsilon + 4 * stderr
    return Result(
        "diffrax", 1, stderr, best.seconds, best.seconds * (stderr / epsilon) ** 2 if right else None
    )
