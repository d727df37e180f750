"""Problems on which coarse grids, or a careless step, give a tight and wrong answer."""

import math

from common import WRONG

from bench.cases import cases, chosen, config
from bench.harness import Pinned
from bench.runs import repeat

_METHODS = ("auto", "mlmc", "smc")
_SEEDS = 20

_NOTE = """\
Each file in `tests/cases/traps` to its `epsilon`, on one core and {seeds} seeds{budget}. Seconds are \
CPU time without compilation, and a run is stopped after {limit:g}. An answer is called wrong if it draws \
no warning and its RMSE over n seeds exceeds ε(1 + 3/√(2n))."""


def measure(page, options):
    names = ["traps/band_rate"] if options.tiny else chosen(cases("traps"), options)
    seeds, limit = 1 if options.tiny else options.seeds or _SEEDS, options.limit or 60
    header = ["Case", "ε", "RMSE/ε", "Largest error/ε", "Covered", "Median, s", "Slowest, s", "Remark"]
    seconds = options.seconds or math.inf
    budget = f", or under `mlmc` and `smc` as many as begin within {seconds:g} s" if options.seconds else ""
    page.text(_NOTE.format(seeds=seeds, budget=budget, limit=limit))
    with Pinned() as process:
        for method in _METHODS:
            rows = []
            for name in names:
                runs = repeat(
                    process,
                    config(name),
                    range(seeds),
                    limit,
                    method,
                    seconds=math.inf if method == "auto" else seconds,
                )
                has_warned = all(run.warning for run in runs.answered)
                remark = f"{WRONG}. {runs.remark or ''}" if runs.is_wrong and not has_warned else runs.remark
                largest = max((abs(error) for run in runs.answered for error in run.errors), default=None)
                errors = [float(config(name)["epsilon"]), runs.rmse, largest, runs.coverage]
                times = [runs.median_seconds, max(runs.times, default=None)]
                rows.append(page.progress([name.removeprefix("traps/"), *errors, *times, remark]))
            page.table(f"`{method}`", header, rows)
