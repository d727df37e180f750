"""Path-steps per second, random numbers included."""

import tempfile

from bench.cases import STEPS, reference
from bench.harness import CORES, Pinned, Task, at_least, at_most, fastest, side_by_side

PROBLEMS = ("paper1_5d", "heston", "basket", "gbm")
OURS = "with_vrmc.stepper"
_PEERS = {
    "NumPy": "with_numpy.stepper",
    "JAX": "with_jax.stepper",
    "diffrax, vmap": "with_diffrax.vmapped_stepper",
    "diffrax, one batched state": "with_diffrax.stepper",
    "QuantLib": "with_quantlib.stepper",
}
_TARGETS = {
    ("paper1_5d", "NumPy"): 15,
    ("paper1_5d", "JAX"): 10,
    ("gbm", "NumPy"): 4,
    ("gbm", "diffrax, vmap"): 12,
    ("gbm", "diffrax, one batched state"): 12,
    ("gbm", "QuantLib"): 50,
}
_LARGEST_BATCH = 8192
# No scheme here is more biased than this on STEPS steps.
_BIAS = 0.01

_NOTE = f"""\
Millions of path-steps a second in float64, on {STEPS} steps, with random numbers and the payoff; the best \
of three warm timings. The scheme is `weak_taylor2` on `paper1_5d` and Euler's elsewhere. NumPy and \
JAX run a step simplified by hand. diffrax has no such second-order step and takes Euler's. QuantLib steps \
log-prices, and prices the arithmetic basket on the same assets. On two cores vrmc spreads one run over its \
workers, while a peer runs two separate copies at once. Every answer is checked against the true value."""


def rate(process, task, seconds):
    """Paths a second, or None for a wrong answer, and how many paths take about that long."""
    process.time(task, paths := _LARGEST_BATCH)
    while (trial := process.time(task, paths)).seconds < seconds / 8:
        paths *= 4
    paths = _LARGEST_BATCH * max(round(paths * seconds / trial.seconds / _LARGEST_BATCH), 1)
    best = fastest(process.time(task, paths) for _ in range(3))
    estimate, stderr = best.answer
    right = abs(estimate - reference(task.setup[0])) <= 4 * stderr + _BIAS
    return paths / best.seconds if right else None, paths


def millions(paths_per_second, steps=STEPS):
    return paths_per_second * steps / 1e6 if paths_per_second else "WRONG ANSWER"


def ratio(first, second):
    return first / second if first and second else None


def measure(page, quick):
    seconds = 0.02 if quick else 0.25
    _against_peers(page, ("gbm",) if quick else PROBLEMS, seconds)
    _extrapolation(page, seconds)
    _code_generation(page, seconds)


def _against_peers(page, problems, seconds):
    with Pinned() as one, Pinned(CORES) as two:
        tasks = {problem: Task(OURS, (problem, STEPS)) for problem in problems}
        ours = {
            p: (rate(one, task, seconds)[0], rate(two, task, 4 * seconds)[0]) for p, task in tasks.items()
        }
    rows = {
        problem: [[problem, "vrmc", *map(millions, ours[problem]), None, None, None]] for problem in problems
    }
    for peer, factory in _PEERS.items():
        with Pinned(CORES[:1]) as first, Pinned(CORES[-1:]) as second:
            for problem in problems:
                if (problem, peer) == ("paper1_5d", "QuantLib"):
                    continue
                theirs = _alone_and_paired(first, second, Task(factory, (problem, STEPS)), seconds)
                ratios = list(map(ratio, ours[problem], theirs))
                target = _TARGETS.get((problem, peer))
                verdict = at_least(ratios[0], target) if target and ratios[0] else None
                rows[problem].append([problem, peer, *map(millions, theirs), *ratios, verdict])
    header = ["Problem", "Contender", "One core", "Two cores", "vrmc's lead, one", "Lead, two", "Target, one"]
    page.table("Against the peers", header, [row for group in rows.values() for row in group], _NOTE)


def _alone_and_paired(first, second, task, seconds):
    for warming in [process.begin(task, _LARGEST_BATCH) for process in (first, second)]:
        warming.result()
    alone, paths = rate(first, task, seconds)
    return alone, alone and 2 * paths / min(side_by_side((first, second), task, paths) for _ in range(3))


def _extrapolation(page, seconds):
    with Pinned() as process:
        euler = rate(process, Task(OURS, ("gbm", STEPS)), seconds)[0]
        rows = [["Euler", STEPS, millions(euler), None, None]]
        for order, coarsest in ((2, 10), (3, 6), (4, 4)):
            options = (f"estimators.richardson_romberg.order={order}",)
            paths = rate(process, Task(OURS, ("gbm", coarsest, "richardson_romberg", options)), seconds)[0]
            taken = coarsest * order * (order + 1) // 2
            slower = ratio(euler and euler * STEPS, paths and paths * taken)
            rows.append(
                [f"Order {order}", taken, millions(paths, taken), slower, slower and at_most(slower, 1.5)]
            )
    header = ["Method", "Steps taken a path", "Million steps a second", "Time a step over Euler's", "Target"]
    page.table("Richardson–Romberg", header, rows, "On `gbm` and one core, with consistent increments.")


def _code_generation(page, seconds):
    compilers = {
        "`numba.njit`, hand-simplified step": "with_numba.njit",
        "vrmc, the same formulas": "with_numba.same_formulas",
        "vrmc, its own step from the config": "with_numba.from_config",
    }
    paths, rows = _LARGEST_BATCH * round(400 * seconds), []
    for name, factory in compilers.items():
        with tempfile.TemporaryDirectory() as cache, Pinned(VRMC_CACHE_DIR=cache) as process:
            compiling = process.time(Task(factory), _LARGEST_BATCH).seconds
            best = fastest(process.time(Task(factory), paths) for _ in range(3))
        rows.append([name, millions(paths / best.seconds if best.answer < 1e-12 else None), compiling])
    note = (
        "The `paper1_5d` step alone, on noise that is already drawn, with inlined sines and cosines. "
        "Each must match NumPy's step on that noise to 1e-12."
    )
    page.table(
        "Vector IR against Numba", ["Kernel", "Million steps a second", "Seconds to compile"], rows, note
    )
