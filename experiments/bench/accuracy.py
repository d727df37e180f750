"""Time to a given RMSE, as realised over several seeds."""

import math
import statistics
from typing import NamedTuple

from common import WRONG

from bench import heston_peers
from bench.cases import chosen, reference, to_accuracy
from bench.harness import Pinned, Task, fastest, installed, ratio
from bench.runs import repeat, root_mean_square

# At each ε the best peer needs a second or more, unless the true value has too few digits for that.
EPSILON = {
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
    "shifted_5d": (512, 2**12),
}
_SEEDS, _HALVINGS = 6, 5
_SECONDS_FOR_OUR_SEEDS = 3

_NOTE = """\
CPU seconds on one core to reach an RMSE of ε, warmed up, with Monte Carlo engines only: several of these \
problems have far quicker formulas or grids. vrmc is given the config and ε, and its mean time covers pilots \
and an error bar. A lead below 1 is a loss.

Peers get their choices for free: log-prices, the steps (the best power of two), and the paths or the \
tolerance at which the realised error is just ε. QMCPy (`CubQMCNetG`, principal components) and QuantLib \
(Sobol points, with its bridge where the engine has one) run at six sizes, and the time is read from the \
fitted rate. diffrax has only random points, so its time follows from its variance; its bias is not charged. \
PyFENG's time is projected as for [the Heston calls](heston.md). A time over twice the longest run's is \
marked as extrapolated. Where a peer has no ready-made option it is given the payoff as the config states \
it, with nothing integrated by hand. QuantLib has no geometric basket, and only QuantLib has early \
exercise."""


class Result(NamedTuple):
    """`needed` is the time to ε on one core, or None for a wrong answer. The rest is what was run."""

    name: str
    seeds: int
    rmse: float
    seconds: float
    needed: float | None


def measure(page, options):
    problems, shrink = (["asian"], 32) if options.tiny else (chosen(EPSILON, options), 1)
    contenders = [
        (_QMCPY, _qmcpy, "qmcpy"),
        (_QUANTLIB, _quantlib, "QuantLib"),
        (_DIFFRAX, _diffrax, "diffrax"),
    ]
    summary, details = [], []
    with Pinned() as own, Pinned() as theirs:
        for problem in problems:
            epsilon, peers = EPSILON[problem] * shrink, []
            for sizes, contender, package in contenders:
                if problem in sizes and installed(package):
                    steps, size = sizes[problem]
                    peers.append(contender(theirs, problem, epsilon, steps, size // shrink))
            if problem == "heston":
                peers += _pyfeng(theirs, problem, epsilon)
            ours = _ours(
                own, problem, epsilon, 2 if options.tiny else options.seeds or 32, options.limit or 60
            )
            row = [problem, epsilon, _shown(ours), None, None, None]
            if best := min(
                (peer for peer in peers if peer.needed), key=lambda peer: peer.needed, default=None
            ):
                row[-3:] = best.name, _shown(best), ratio(best.needed, ours.needed)
            summary.append(page.progress(row))
            details += [[problem, *result[:-1], _shown(result)] for result in (ours, *peers)]
    header = ["Problem", "ε", "vrmc, s", "Best peer", "Its seconds", "vrmc's lead"]
    page.table("Against the best peer", header, summary, _NOTE)
    if leads := [row[-1] for row in summary if row[-1]]:
        page.text(f"Geometric mean of these {len(leads)} leads: {statistics.geometric_mean(leads):.3g}×.")
    header = ["Problem", "Contender", "Seeds", "RMSE as run", "Seconds as run", "Seconds to ε"]
    page.table("Every contender", header, details)


def _shown(result):
    if result.needed is None:
        return WRONG
    return f"{result.needed:.2g} (extrapolated)" if result.needed > 2 * result.seconds else result.needed


def _ours(process, problem, epsilon, seeds, limit):
    source = to_accuracy(problem, epsilon)
    runs = repeat(process, source, range(seeds), limit, seconds=_SECONDS_FOR_OUR_SEEDS, fewest=4)
    if runs.failure:
        return Result(f"vrmc ({runs.failure})", len(runs.answered), None, None, None)
    seconds = statistics.fmean(runs.times)
    needed = None if runs.is_wrong else seconds
    return Result(f"vrmc ({runs.choice})", len(runs.answered), runs.rmse * epsilon, seconds, needed)


def _pyfeng(process, problem, epsilon):
    results = []
    for peer in heston_peers.projections(process, heston_peers.PYFENG, problem, epsilon, seconds=0.4):
        if peer.seconds == math.inf:
            continue
        rmse = math.hypot(peer.measured.deviation, peer.bias)
        results.append(
            Result(peer.engine.name, peer.engine.repetitions, rmse, peer.measured.seconds, peer.seconds)
        )
    return results


def _qmcpy(process, problem, epsilon, steps, size):
    task = Task("with_qmcpy.solver", (problem, steps))
    return _by_fitted_rate("QMCPy", process, task, epsilon, size, _SEEDS)


def _quantlib(process, problem, epsilon, steps, size):
    """Its points are not scrambled, and the seed only moves coordinates after the 32nd."""
    task, seeds = Task("with_quantlib.solver", (problem, steps)), _SEEDS if steps > 32 else 1
    return _by_fitted_rate("QuantLib", process, task, epsilon, size, seeds)


def _by_fitted_rate(name, process, task, epsilon, size, seeds):
    """Fit RMSE = level · paths^−rate: the rate on every size, and the level on the three largest."""
    paths, errors, seconds_a_path = [], [], []
    for halving in range(_HALVINGS + 1):
        runs = [process.time(task, size / 2**halving, halving * seeds + k) for k in range(seeds)]
        answers, counts = zip(*(run.answer for run in runs), strict=True)
        paths.append(statistics.fmean(counts))
        errors.append([answer - reference(task.setup[0]) for answer in answers])
        seconds_a_path.append(min(run.seconds / count for run, count in zip(runs, counts, strict=True)))
    rmse = list(map(root_mean_square, errors))
    slope = statistics.linear_regression(list(map(math.log, paths)), list(map(math.log, rmse))).slope
    rate = max(-slope, 0.5)
    scaled = [error * (count / paths[0]) ** rate for error, count in zip(rmse, paths, strict=True)]
    level, seconds = root_mean_square(scaled[:3]), seconds_a_path[0] * paths[0]
    spread = statistics.stdev(error for size_errors in errors for error in size_errors)
    right = abs(statistics.fmean(errors[0])) <= epsilon + 4 * spread / math.sqrt(seeds)
    return Result(name, seeds, rmse[0], seconds, seconds * (level / epsilon) ** (1 / rate) if right else None)


def _diffrax(process, problem, epsilon, steps, size):
    task = Task("with_diffrax.solver", (problem, steps))
    best = fastest(process.time(task, size, seed) for seed in range(2))
    estimate, stderr = best.answer
    right = abs(estimate - reference(problem)) <= epsilon + 4 * stderr
    return Result(
        "diffrax", 1, stderr, best.seconds, best.seconds * (stderr / epsilon) ** 2 if right else None
    )
