"""Runs of vrmc on a problem with a known answer, and what several of them show together."""

import math
import statistics
from typing import NamedTuple

from bench.harness import Task

_SOLVER = Task("with_vrmc.solver")
# A first run that is shorter than this is done again, since imports and cold caches would show in its time.
_SHORT = 0.3


class Run(NamedTuple):
    """`errors` are in units of ε, for each output with a reference. `seconds` leave out compilation.

    `pilot_share` is the share of the counted arithmetic that is not in the samples of the answer.
    """

    errors: tuple = ()
    covered: tuple = ()
    seconds: float = math.nan
    pilot_share: float | None = None
    choice: str = ""
    warning: str = ""
    failure: str = ""
    is_refused: bool = False


class Runs(NamedTuple):
    """These are the runs that gave an answer, and the failure that ended the series, if one did."""

    answered: list
    failure: str = ""

    @property
    def rmse(self):
        errors = [error for run in self.answered for error in run.errors]
        return root_mean_square(errors) if errors else None

    @property
    def coverage(self):
        covered = [hit for run in self.answered for hit in run.covered]
        return f"{sum(covered)}/{len(covered)}" if covered else None

    @property
    def times(self):
        return [run.seconds for run in self.answered]

    @property
    def median_seconds(self):
        return statistics.median(self.times) if self.answered else None

    @property
    def slowest_over_median(self):
        return max(self.times) / self.median_seconds if self.answered else None

    @property
    def pilot_share(self):
        shares = [run.pilot_share for run in self.answered if run.pilot_share is not None]
        return statistics.median(shares) if shares else None

    @property
    def choice(self):
        return statistics.mode(run.choice for run in self.answered) if self.answered else None

    @property
    def is_wrong(self):
        """It is so if the RMSE exceeds ε by more than three standard errors of an RMSE on so few seeds."""
        return bool(self.answered) and self.rmse > 1 + 3 / math.sqrt(2 * len(self.answered))

    @property
    def remark(self):
        warnings = [run.warning for run in self.answered if run.warning]
        return self.failure or (f"{len(warnings)} warned: {warnings[0][:80]}" if warnings else None)


def root_mean_square(values):
    return math.sqrt(statistics.fmean(value * value for value in values))


def solve(process, config, seed, limit, method="auto"):
    """Returns a run to the config's `epsilon`, stopped after `limit` CPU seconds."""
    return process.time(_SOLVER, config, seed, limit, method).answer


def repeat(process, config, seeds, limit, method="auto", seconds=math.inf, fewest=1):
    """Returns runs on the seeds in turn, up to the first failure.

    Once `fewest` have run, it also stops when they have taken `seconds` together.
    """
    answered = []
    for seed in seeds:
        if len(answered) >= fewest and sum(run.seconds for run in answered) >= seconds:
            break
        run = solve(process, config, seed, limit, method)
        if not answered and run.seconds < _SHORT:
            run = solve(process, config, seed, limit, method)
        if run.failure:
            return Runs(answered, f"seed {seed}: {run.failure}")
        answered.append(run)
    return Runs(answered)


def by_blocks(mean_of):
    """Returns run(paths, block), the mean over a block of a peer's unscrambled Sobol points.

    The peer gives only the mean over its first points, so the blocks must be asked for in order. The first
    lacks the origin.
    """
    sums = {}

    def run(paths, block):
        count = (block + 1) * paths - 1
        sums[count] = count * mean_of(count)
        return (sums[count] - sums[count - paths]) / paths if block else sums[count] / count

    return run
