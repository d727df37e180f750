"""Path-steps per second, random numbers included."""

import contextlib
import tempfile

from common import WRONG

from bench.cases import STEPS, reference
from bench.harness import ONE_CORE, TWO_CORES, Pinned, Task, fastest, installed, ratio, side_by_side

PROBLEMS = ("shifted_5d", "heston", "basket", "gbm")
OURS = "with_vrmc.stepper"
# Each peer's package and factory.
_PEERS = {
    "NumPy": ("numpy", "with_numpy.stepper"),
    "JAX": ("jax", "with_jax.stepper"),
    "diffrax, vmap": ("diffrax", "with_diffrax.vmapped_stepper"),
    "diffrax, one batched state": ("diffrax", "with_diffrax.stepper"),
    "QuantLib": ("QuantLib", "with_quantlib.stepper"),
}
_LARGEST_BATCH = 8192
_ROUNDS = 5
# On STEPS steps, no scheme here is biased by more than this share of the true value.
_BIAS = 0.01

_NOTE = f"""\
Millions of path-steps a second in float64, on {STEPS} steps, with random numbers and the payoff; the best \
of {_ROUNDS} warm timings, taken in turns. The scheme is `weak_taylor2` on `shifted_5d` and Euler's \
elsewhere. That problem has the equations of `paper1_5d`, but a true value far from zero, so that a wrong \
step shows. NumPy and JAX run a step simplified by hand. diffrax has no such second-order step and takes \
Euler's. QuantLib steps log-prices, and prices the arithmetic basket on the same assets. On two cores vrmc \
spreads one run over its workers, while a peer runs two separate copies at once. Every answer must be within \
four standard errors and {_BIAS:.0%} of the true value."""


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
    return paths if is_right(task.setup[0], estimate, stderr) else None


def is_right(problem, estimate, stderr):
    """Says if an answer is near the true value, with an error bar too narrow to excuse any answer."""
    truth = reference(problem)
    return abs(estimate - truth) <= 4 * stderr + _BIAS * abs(truth) and stderr < abs(truth) / 20


def millions(paths_per_second, steps=STEPS):
    return paths_per_second * steps / 1e6 if paths_per_second else WRONG


def measure(page, options):
    seconds = 0.002 if options.tiny else 0.15
    _against_peers(page, PROBLEMS[:1] if options.tiny else PROBLEMS, seconds)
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
    peers = {name: factory for name, (package, factory) in _PEERS.items() if installed(package)}
    factories = {"vrmc": OURS, **peers}
    contests = [(p, name) for p in problems for name in factories if (p, name) != ("shifted_5d", "QuantLib")]
    with contextlib.ExitStack() as stack:

        def pinned(cores):
            return stack.enter_context(Pinned(cores))

        alone = {name: [pinned(ONE_CORE)] for name in factories}
        layouts = {1: alone}
        if TWO_CORES:
            layouts[2] = {peer: [*alone[peer], pinned(TWO_CORES[1:])] for peer in peers}
            layouts[2]["vrmc"] = [pinned(TWO_CORES)]
        entries = {
            (problem, name, cores): (processes[name], Task(factories[name], (problem, STEPS)))
            for problem, name in contests
            for cores, processes in layouts.items()
        }
        rates = best_rates(entries, seconds)
    rows = []
    for problem, name in contests:
        row = [problem, name]
        for cores in layouts:
            own, ours = rates[problem, name, cores], rates[problem, "vrmc", cores]
            row += [millions(own), None if name == "vrmc" else ratio(ours, own)]
        rows.append(row)
    header = ["Problem", "Contender", "One core", "vrmc's lead", "Two cores", "vrmc's lead"][: len(rows[0])]
    page.table("Against the peers", header, rows, _NOTE)


def _extrapolation(page, seconds):
    coarsest = {2: 10, 3: 6, 4: 4}
    tasks = {1: Task(OURS, ("gbm", STEPS))}
    for order, steps in coarsest.items():
        options = (f"estimators.richardson_romberg.order={order}",)
        tasks[order] = Task(OURS, ("gbm", steps, "richardson_romberg", options))
    with Pinned() as process:
        rates = best_rates({order: ([process], task) for order, task in tasks.items()}, seconds)
    rows = [["Euler", STEPS, millions(euler := rates[1]), None]]
    for order, steps in coarsest.items():
        paths, taken = rates[order], steps * order * (order + 1) // 2
        slower = ratio(euler and euler * STEPS, paths and paths * taken)
        rows.append([f"Order {order}", taken, millions(paths, taken), slower])
    header = ["Method", "Steps taken a path", "Million steps a second", "Time a step over Euler's"]
    page.table("Richardson–Romberg", header, rows, "On `gbm` and one core, with consistent increments.")


def _code_generation(page, seconds):
    compilers = {
        "`numba.njit`, hand-simplified step": "with_numba.njit",
        "vrmc, the same formulas": "with_numba.same_formulas",
        "vrmc, its own step from the config": "with_numba.from_config",
    }
    paths, rows = _LARGEST_BATCH * round(400 * seconds), []
    with tempfile.TemporaryDirectory() as cache, Pinned(VRMC_CACHE_DIR=cache) as process:
        for name, factory in compilers.items():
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
