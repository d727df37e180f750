"""The time that a peer needs for a Heston call, projected from its measured variance, bias and speed."""

import math
import statistics
from typing import NamedTuple

from bench.cases import reference
from bench.harness import Task, installed

NOTE = """\
A peer's time is projected. Each engine runs on ever finer grids, where independent runs give its bias, its \
standard deviation and its speed. The deviation falls as paths^−½ on random points, and on Sobol points at \
a rate that is fitted from two sizes. The paths are those that make the RMSE just ε, but at least 64, on \
the grid where they cost least. Nothing is charged for finding that grid, or for an error bar. Doubt \
favours the peer: a measured bias is reduced by three standard errors, and one too small to see is taken to \
fall from that of the grid before at the scheme's highest order. The leaders are then measured again at \
greater length. PyFENG uses `correct_fwd` where that lowers its variance. It has no Sobol points, so one \
contender is a subclass that feeds it SciPy's, along principal components."""


class Engine(NamedTuple):
    """Its factory takes a resolution: a number of steps or of terms. The bias falls at most at `order`."""

    name: str
    factory: str
    resolutions: tuple
    order: int
    is_sobol: bool = False
    repetitions: int = 64
    is_shipped: bool = True
    unit: str = "steps"

    @property
    def package(self):
        module = self.factory.partition(".")[0]
        return {"with_pyfeng": "pyfeng", "with_quantlib": "QuantLib", "with_dal": "dal"}[module]


_STEPS = (2, 4, 8, 16, 32, 64, 128, 256, 512)
_POISSON_GAMMA = "PyFENG `HestonMcChoiKwok2023PoisGe`"
# The engines that usually lead come first, so that hopeless ones are soon dropped.
PYFENG = (
    Engine(
        f"{_POISSON_GAMMA}, one step", "with_pyfeng.poisson_gamma_by_terms", (1, *_STEPS[:5]), 3, unit="terms"
    ),
    Engine(f"{_POISSON_GAMMA}, no series", "with_pyfeng.poisson_gamma_by_steps", (1, *_STEPS), 3),
    Engine(f"{_POISSON_GAMMA}, four terms", "with_pyfeng.poisson_gamma_with_four_terms", _STEPS, 3),
    Engine("PyFENG `HestonMcAndersen2008`", "with_pyfeng.andersen", _STEPS, 2),
    Engine(
        "PyFENG `HestonMcAndersen2008`, fed Sobol points",
        "with_pyfeng.andersen_on_sobol_points",
        _STEPS,
        2,
        is_sobol=True,
        repetitions=16,
        is_shipped=False,
    ),
)
QUANTLIB = (
    Engine(
        "QuantLib, quadratic-exponential, Sobol", "with_quantlib.quadratic_exponential", _STEPS, 2, True, 6
    ),
    Engine("QuantLib, full truncation, Sobol", "with_quantlib.full_truncation", _STEPS, 2, True, 6),
)
# A rate is fitted between a size and one this many times smaller.
_SIZE_RATIO = 16
_FEWEST_PATHS = 64
# A leader is measured again for this many times as long, and so many leaders at most.
_LONGER, _MOST_REMEASURED = 8, 3
# After three grids, an engine is dropped if even without bias it needs this many times the leader's time.
_HOPELESS = 5


class Measured(NamedTuple):
    """These are of runs on `paths` paths. `error` is that of their mean, and `rate` is of the deviation.

    `least_seconds` is the time of the smallest run.
    """

    paths: int
    seconds: float
    least_seconds: float
    deviation: float
    error: float
    stderr: float
    rate: float


class Projected(NamedTuple):
    """`seconds` is infinite if the bias exceeds ε. No finer grid can need less than `unbiased_seconds`."""

    engine: Engine
    resolution: int
    measured: Measured
    bias: float
    rate: float
    seconds: float
    unbiased_seconds: float


def needed_seconds(measured, bias, rate, epsilon):
    """Returns the time in which deviation² + bias² falls to ε², with deviation ∝ time^−rate."""
    if bias >= epsilon:
        return math.inf
    excess = measured.deviation / math.sqrt(epsilon**2 - bias**2)
    return max(measured.seconds * excess ** (1 / rate), measured.least_seconds)


class _Trial:
    """This holds what has been measured of one engine on one problem."""

    def __init__(self, process, engine, problem, epsilon, seconds, hopeless_seconds):
        self.process, self.engine, self.problem = process, engine, problem
        self.epsilon, self.seconds, self.hopeless_seconds = epsilon, seconds, hopeless_seconds
        self.measured, self.remeasured = {}, set()
        self.variant = ()
        if engine in PYFENG:
            self.variant = min([(False,), (True,)], key=self._deviation_with)
        self._refine()

    def _runs(self, resolution, variant, paths):
        task = Task(self.engine.factory, (self.problem, resolution, *variant))
        return [self.process.time(task, paths, seed) for seed in range(self.engine.repetitions)]

    def _deviation_with(self, variant):
        return statistics.stdev(run.answer for run in self._runs(8, variant, 1024))

    def _measure(self, resolution, seconds):
        task = Task(self.engine.factory, (self.problem, resolution, *self.variant))
        probe, count = self.process.time(task, 2048, 0), self.engine.repetitions
        # QuantLib must run through the points of every repetition before the one that it gives.
        runs_paid = count if self.engine in PYFENG else count * (count + 1) / 2
        fewest = 2048 if self.engine in PYFENG else 512
        paths = max(2 ** round(math.log2(2048 * seconds / runs_paid / probe.seconds)), fewest)
        runs = self._runs(resolution, self.variant, paths)
        answers, rate = [run.answer for run in runs], 0.5
        deviation = statistics.stdev(answers)
        if self.engine.is_sobol:
            smaller = [run.answer for run in self._runs(resolution, self.variant, paths // _SIZE_RATIO)]
            rate = math.log(statistics.stdev(smaller) / deviation, _SIZE_RATIO)
        error, quickest = (
            statistics.fmean(answers) - reference(self.problem),
            min(run.seconds for run in runs),
        )
        least = min(self.process.time(task, _FEWEST_PATHS, 0).seconds for _ in range(3))
        self.measured[resolution] = Measured(
            paths, quickest, least, deviation, error, deviation / count**0.5, rate
        )

    def _refine(self):
        """Measures finer grids until one's bias is so small that a finer one could only cost more."""
        for resolution in self.engine.resolutions:
            if resolution not in self.measured:
                self._measure(resolution, self.seconds)
            finest = self._projections()[-1]
            is_hopeless = len(self.measured) >= 3 and finest.unbiased_seconds > self.hopeless_seconds
            if finest.bias < self.epsilon / 2 or is_hopeless:
                return

    def _projections(self):
        fitted = statistics.fmean(measured.rate for measured in self.measured.values())
        rate, bias, projections = min(max(fitted, 0.5), 1), 0.0, []
        for resolution, measured in self.measured.items():
            # Each resolution doubles the one before.
            expected = min(bias / 2**self.engine.order, abs(measured.error) + 3 * measured.stderr)
            bias = max(abs(measured.error) - 3 * measured.stderr, expected)
            seconds = needed_seconds(measured, bias, rate, self.epsilon)
            unbiased = needed_seconds(measured, 0, rate, self.epsilon)
            projections.append(Projected(self.engine, resolution, measured, bias, rate, seconds, unbiased))
        return projections

    @property
    def best(self):
        return min(reversed(self._projections()), key=lambda projected: projected.seconds)

    def remeasure(self):
        self.remeasured.add(resolution := self.best.resolution)
        self._measure(resolution, _LONGER * self.seconds)
        self._refine()


def projections(process, engines, problem, epsilon, seconds):
    """Returns the best projection of each installed engine. A grid is measured for about `seconds`."""
    engines = [engine for engine in engines if installed(engine.package)]
    trials = []
    for engine in engines:
        leading = min((trial.best.seconds for trial in trials if trial.engine.is_shipped), default=math.inf)
        trials.append(_Trial(process, engine, problem, epsilon, seconds, _HOPELESS * leading))
    for _ in range(_MOST_REMEASURED if trials else 0):
        ranked = sorted(trials, key=lambda trial: trial.best.seconds)
        leaders = ranked[0], next(trial for trial in ranked if trial.engine.is_shipped)
        if unsure := [trial for trial in leaders if trial.best.resolution not in trial.remeasured]:
            unsure[0].remeasure()
    return [trial.best for trial in trials]
