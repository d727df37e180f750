"""Level l is a scheme on 2^l times the coarsest grid's steps, beside level l − 1 on the same Brownian path.

Each level gets an independent sample of random paths, as in `mlmc`. It gives the strong error and the
diagnostics of Giles (2015, section 3.3). The corrections' means are then sampled again with less variance,
because at weak order 2 they are of order h², and their spread is of order h or √h.
"""

import math
from dataclasses import dataclass, replace

from vrcli import limits
from vrcli.adaptation.context import TRUSTED_STEPS, RunContext
from vrcli.adaptation.hierarchy import CORRECTION, FINE, GridHierarchy
from vrcli.adaptation.outputs import Outputs
from vrcli.convergence.orders import Measured
from vrcli.convergence.samplers import DISTANCE, SIZE, EnumeratedCorrection, WithDistance, with_states
from vrcli.convergence.weak_order import weak_order
from vrcli.display.watcher import Watcher
from vrcli.errors import ConfigError
from vrcli.kernels import LANES
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sample_mean import SampleMean
from vrcli.simulation.sampler import VALUE, Sampler
from vrcli.simulation.sampling import SAMPLINGS, Sobol
from vrcli.simulation.tally import Tally

# Left to itself, a level spends these counted operations, about 0.1 s, on a number of paths in this range.
_LEVEL_COST = 1e9
_FEWEST_PATHS, _MOST_PATHS = 1 << 10, 1 << 17
# Left to themselves, there are this many levels at least. More follow up to this many steps, for as long as a
# level costs less than this. A strong order of ½ can hide behind the drift's error on hundreds of steps.
_FEWEST_LEVELS, _FINEST_STEPS, _DEAREST_LEVEL = 5, 1 << 13, 1e10
# A mean is sampled until its error is this share of it times the level's number. The rate between two levels
# is then known to 0.01 where only coarse levels can be resolved, and a long row of levels needs less of each.
_PRECISION = 0.0015
# The levels beyond two in a row that miss this share are hopeless, since each needs 4 times the work or more.
_POOR_PRECISION = 0.1
# If the weak order's interval reaches further than this, each mean gets that many times the work, up to
# these operations.
_CLEAR_ORDER, _SECOND_EFFORT, _DEAREST_MEAN = 0.15, 8, 1e11
# Sobol points gain with their number, so enumeration is judged on up to this share of a mean's work.
_TRIAL_SHARE = 1 / 16


@dataclass(frozen=True)
class Level:
    """`correction` is the mean of P_l − P_(l−1), or of P_0, and `variance` and `kurtosis` are of the same.

    `value` is the mean of P_l. `distance` is the mean of |X_l − X_(l−1)| at the end. `cost` is that of a
    path. `consistency` is the gap between a correction and the difference of the two levels' values, over
    three times the sum of their errors: above 1, a grid has one law as the fine and another as the coarse.
    """

    steps: int
    paths: int
    correction: Measured
    variance: float
    kurtosis: float | None
    value: Measured
    value_variance: float
    cost: float
    rounding: float
    """A difference between two values that is smaller than this may be rounding alone."""
    distance: Measured | None = None
    consistency: float | None = None


@dataclass(frozen=True, eq=False)
class LevelSampler:
    """This measures the output with that number. `levels` and `paths` are None where they are left to it."""

    run: RunContext
    dynamics: Dynamics
    coarsest: TimeGrid
    output: int
    levels: int | None
    paths: int | None
    watcher: Watcher

    def measured(self, sharpen_means: bool) -> list[Level]:
        hierarchy = GridHierarchy(self.run.problem, with_states(self.dynamics), self.coarsest)
        if self.levels:
            self._require_within_limits(hierarchy, self.levels)
        base = replace(hierarchy, dynamics=self.dynamics).base(0)
        tally = self._sampled(self.run.tally(base, SAMPLINGS["random"], "level", 0), level=0)
        levels, below = [self._level(tally, 0, VALUE, VALUE)], self._read(tally, VALUE)
        while self._goes_deeper(levels):
            number = len(levels)
            self._require_within_limits(hierarchy, number)
            sampler = WithDistance(hierarchy.correction(number), len(self.dynamics.values))
            tally = self._sampled(self.run.tally(sampler, SAMPLINGS["random"], "level", number), number)
            level, fine = self._level(tally, number, CORRECTION, FINE), self._read(tally, FINE)
            consistency = _consistency(level.correction, fine, below)
            distance = _above(_rounding(level.steps, _row(tally[SIZE], 0).mean), _row(tally[DISTANCE], 0))
            levels.append(replace(level, distance=distance, consistency=consistency))
            below = fine
        return self._with_sharper_means(levels) if sharpen_means else levels

    def _goes_deeper(self, levels: list[Level]) -> bool:
        if self.levels:
            return len(levels) <= self.levels
        last = levels[-1]
        if len(levels) <= _FEWEST_LEVELS:
            return len(levels) <= limits.FEWEST_LEVELS or 2 * last.steps <= limits.STEPS
        return last.steps < _FINEST_STEPS and 2 * last.cost * (self.paths or _FEWEST_PATHS) < _DEAREST_LEVEL

    def _require_within_limits(self, hierarchy: GridHierarchy, level: int) -> None:
        steps, fix = hierarchy.steps(level), "Ask for fewer --levels, --steps or --paths."
        subject = f"level {level} of {self.dynamics.scheme.name} would have {steps:,} steps"
        if steps > limits.STEPS:
            raise ConfigError(f"{subject}, over the limit of {limits.STEPS:,}", fix)
        if steps * (self.paths or 0) > limits.PATH_STEPS:
            raise ConfigError(f"{subject}, and paths × steps are limited to {limits.PATH_STEPS:.0e}", fix)
        noise = sum(len(symbols) for symbols in self.dynamics.noise_symbols)
        # The narrowest tile of float64 noise is held with its antithetic twins and their coarsenings.
        if 6 * 8 * LANES * steps * noise > limits.MEMORY_BYTES:
            raise ConfigError(f"{subject}, and need over the limit of {limits.MEMORY_BYTES >> 30} GiB", fix)

    def _sampled(self, tally: Tally, level: int) -> Tally:
        self._extend(tally, min(self.paths or _FEWEST_PATHS, _FEWEST_PATHS), f"level {level}")
        affordable = 1 << int(math.log2(max(_LEVEL_COST / max(tally.cost_per_path, 1), 1)))
        return self._extend(tally, self.paths or min(affordable, _MOST_PATHS), f"level {level}")

    def _extend(self, tally: Tally, paths: int, task: str) -> Tally:
        def report() -> None:
            note = f"{self.dynamics.scheme.name}, {task}, {tally.paths:,} of {paths:,} paths"
            self.watcher.progress(note, None)

        return tally.extend(paths, self.run.workers, report)

    def _read(self, tally: Tally, quantity: str) -> Measured:
        return _row(self.run.read(tally, quantity), self.output)

    def _level(self, tally: Tally, number: int, correction: str, value: str) -> Level:
        corrections, values = (self.run.read(tally, each) for each in (correction, value))
        # A statistic's errors are those of its linearisation, and its value is not.
        mean = float(Outputs(self.run.problem).revise(tally[value].mean)[self.output])
        fine = _row(values, self.output)._replace(mean=mean)
        variance, value_variance = (
            float(each.sample_variance[self.output]) for each in (corrections, values)
        )
        steps, kurtosis = self.coarsest.steps << number, float(corrections.kurtosis[self.output])
        rounding = _rounding(steps, abs(mean) + math.sqrt(value_variance))
        is_constant = variance <= rounding**2
        return Level(
            steps=steps,
            paths=tally.paths,
            correction=_above(rounding, _row(corrections, self.output)) if number else fine,
            variance=0.0 if is_constant else variance,
            kurtosis=None if is_constant or not math.isfinite(kurtosis) else kurtosis,
            value=fine,
            value_variance=value_variance,
            cost=tally.cost_per_path,
            rounding=rounding,
        )

    def _with_sharper_means(self, levels: list[Level]) -> list[Level]:
        """Each mean may cost as much as all the levels have so far, and more if the order is then unclear."""
        budget = sum(level.paths * level.cost for level in levels)
        sharper, tallies = self._sharpened(levels, budget, {})
        means = [level.correction for level in sharper[1:]]
        if any(mean.is_resolved for mean in means) and weak_order(means).margin > _CLEAR_ORDER:
            budget = max(min(_SECOND_EFFORT * budget, _DEAREST_MEAN), budget)
            sharper, _ = self._sharpened(levels, budget, tallies)
        return sharper

    def _sharpened(
        self, levels: list[Level], budget: float, earlier: dict[int, Tally]
    ) -> tuple[list[Level], dict[int, Tally]]:
        levels, tallies, misses = list(levels), dict(earlier), 0
        for number, level in enumerate(levels[1:], 1):
            if not _is_precise(level.correction, number, level):
                tallies[number] = tallies.get(number) or self._first_sample_of_mean(number, level, budget)
                mean = self._mean(tallies[number], number, level, budget)
                if mean.stderr < level.correction.stderr:
                    levels[number] = level = replace(level, correction=mean)
            is_miss = level.steps >= TRUSTED_STEPS and not level.correction.is_within(_POOR_PRECISION)
            if (misses := misses + 1 if is_miss else 0) == 2:
                break
        return levels, tallies

    def _first_sample_of_mean(self, number: int, level: Level, budget: float) -> Tally:
        """Starts a sample on antithetic Sobol points, by whichever sampler has the least variance × cost.

        The coupling of Giles and Szpruch cancels the Lévy areas. Enumeration gains on it as the step shrinks.
        """
        hierarchy = GridHierarchy(self.run.problem, self.dynamics, self.coarsest, antithetic=True)
        sampling, task = Sobol(antithetic=True), f"the mean of level {number}"
        fewest = sampling.paths_per_sample * sampling.scramblings

        def started(sampler: Sampler, paths: int, stream: str) -> Tally:
            return self._extend(self.run.tally(sampler, sampling, stream, number), max(paths, fewest), task)

        tallies = [started(hierarchy.correction(number), 1 << (level.paths // 2 - 1).bit_length(), "mean")]
        if EnumeratedCorrection.suits(self.dynamics, level.steps):
            enumerated = EnumeratedCorrection(hierarchy.chain(number - 1), hierarchy.chain(number))
            if (affordable := budget / enumerated.cost_per_path) >= fewest:
                paths = 1 << int(math.log2(_TRIAL_SHARE * affordable))
                tallies.append(started(enumerated, paths, "enumerated mean"))
        return min(tallies, key=lambda tally: self._read(tally, CORRECTION).stderr ** 2 * tally.cost)

    def _mean(self, tally: Tally, number: int, level: Level, budget: float) -> Measured:
        """Doubles the sample until its mean is precise, or the budget is spent."""
        while True:
            mean = _above(level.rounding, self._read(tally, CORRECTION))
            if _is_precise(mean, number, level) or 2 * tally.cost > budget:
                return mean
            tally.remember()
            self._extend(tally, 2 * tally.paths, f"the mean of level {number}")


def _row(sample: SampleMean, row: int) -> Measured:
    return Measured(float(sample.mean[row]), float(sample.stderr[row]))


def _rounding(steps: int, size: float) -> float:
    """Returns a bound on the rounding error in a number of that size, at a few ulp a step."""
    return 1e-15 * steps * size


def _above(rounding: float, measured: Measured) -> Measured:
    """Returns the measurement with an error of at least the rounding, and as 0 if it is no more than that."""
    return Measured(measured.mean if abs(measured.mean) > rounding else 0.0, max(measured.stderr, rounding))


def _is_precise(mean: Measured, number: int, level: Level) -> bool:
    return mean.is_within(_PRECISION * number) or mean.stderr <= level.rounding


def _consistency(correction: Measured, fine: Measured, coarse: Measured) -> float | None:
    errors = correction.stderr + fine.stderr + coarse.stderr
    gap = abs(correction.mean - (fine.mean - coarse.mean))
    return gap / (3 * errors) if errors else None
