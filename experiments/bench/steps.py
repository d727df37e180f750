"""Path-steps per second, random numbers included."""

import contextlib
import tempfile

from bench.cases import STEPS, reference
from bench.harness import CORES, ONE_CORE, Pinned, Task, at_least, at_most, fastest, side_by_side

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
_ROUNDS = 7
# No scheme here is more biased than this on STEPS steps.
_BIAS = 0.01

_NOTE = f"""\
Millions of path-steps a second in float64, on {STEPS} steps, with random numbers and the payoff; the best \
of {_ROUNDS} warm timings, taken in turns. The scheme is `weak_taylor2` on `paper1_5d` and Euler's \
elsewhere. NumPy and JAX run a step simplified by hand. diffrax has no such second-order step and takes \
Euler's. QuantLib steps log-prices, and prices the arithmetic basket on the same assets. On two cores vrmc \
spreads one run over its workers, while a peer runs two separate copies at once. Every answer is checked \
against the true value."""


def _sized(processes, task, seconds):
    """Warm up, and give the paths that take about that long, or None for a wrong answer."""
    for each in processes:
        each.time(task, _LARGEST_BATCH)
    process, paths = processes[0], _LARGEST_BATCH
    while (trial := process.time(task, paths)).seconds < seconds / 8:
        paths *= 4
    # vrmc spreads only a run that is long enough to be worth it.
    longer = 4 if len(process.cores) > 1 else 1
    paths = _LARGEST_BATCH * max(round(longer * paths * seconds / trial.seconds / _LARGEST_BATCH), 1)
    estimate, stderr = process.time(task, paths).answer
    return paths if abs(estimate - reference(task.setup[0])) <= 4 * stderr + _BIAS else None


def millions(paths_per_second, steps=STEPS):
    return paths_per_second * steps / 1e6 if paths_per_second else "WRONG ANSWER"


def ratio(first, second):
    return first / second if first and second else None


def measure(page, quick):
    seconds = 0.02 if quick else 0.25
    _against_peers(page, ("gbm",) if quick else PROBLEMS, seconds)
    _extrapolation(page, seconds)
    _code_generation(page, seconds)


def best_rates(entries, seconds):
    """Paths a second of each (processes, task). The timings take turns, so a slow spell harms all alike."""
    sizes = {key: _sized(processes, task, seconds) for key, (processes, task) in entries.items()}
    best = dict.fromkeys(entries)
    for _ in range(_ROUNDS):
        for key in filter(sizes.get, entries):
            (first, *others), task = entries[key]
            paths = sizes[key]
            taken = side_by_side((first, *others), task, paths) if others else first.time(task, paths).seconds
            best[key] = max(best[key] or 0, (1 + len(others)) * paths / taken)
    return best


def _against_peers(page, problems, seconds):
    factories = {"vrmc": OURS, **_PEERS}
    contests = [(p, name) for p in problems for name in factories if (p, name) != ("paper1_5d", "QuantLib")]
    with contextlib.ExitStack() as stack:

        def pinned(cores):
            return stack.enter_context(Pinned(cores))

        alone = {name: [pinned(ONE_CORE)] for name in factories}
        on_two = {"vrmc": [pinned(CORES)]} | {peer: [*alone[peer], pinned(CORES[1:])] for peer in _PEERS}
        entries = {
            (problem, name, cores): (processes[name], Task(factories[name], (problem, STEPS)))
            for problem, name in contests
            for cores, processes in ((1, alone), (2, on_two))
        }
        rates = best_rates(entries, seconds)
    rows = []
    for problem, name in contests:
        own, ours = ([rates[problem, who, cores] for cores in (1, 2)] for who in (name, "vrmc"))
        ratios = [None, None] if name == "vrmc" else list(map(ratio, ours, own))
        target = _TARGETS.get((problem, name))
        verdict = at_least(ratios[0], target) if target and ratios[0] else None
        rows.append([problem, name, *map(millions, own), *ratios, verdict])
    header = ["Problem", "Contender", "One core", "Two cores", "vrmc's lead, one", "Lead, two", "Target, one"]
    page.table("Against the peers", header, rows, _NOTE)


def _extrapolation(page, seconds):
    coarsest = {2: 10, 3: 6, 4: 4}
    tasks = {1: Task(OURS, ("gbm", STEPS))}
    for order, steps in coarsest.items():
        options = (f"estimators.richardson_romberg.order={order}",)
        tasks[order] = Task(OURS, ("gbm", steps, "richardson_romberg", options))
    with Pinned() as process:
        rates = best_rates({order: ([process], task) for order, task in tasks.items()}, seconds)
    rows = [["Euler", STEPS, millions(euler := rates[1]), None, None]]
    for order, steps in coarsest.items():
        paths, taken = rates[order], steps * order * (order + 1) // 2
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
