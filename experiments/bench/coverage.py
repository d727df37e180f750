"""Whether `auto` meets ε and its intervals cover, over many seeds, on the benchmarks' own problems."""

import math
import statistics

from common import WRONG

from bench import accuracy, heston
from bench.cases import cases, chosen, config, to_accuracy
from bench.harness import Pinned
from bench.runs import Runs, repeat, root_mean_square

# A problem gets the first number of seeds if a run takes under a second, and else the second.
_MANY, _FEW = 100, 20
_FEWEST = 3

_NOTE = """\
`auto` on one core, with {many} seeds where a run takes under a second and {few} elsewhere{budget}. Seconds \
are CPU time without compilation, and a run is stopped after {limit:g}. "Covered" counts the 95% intervals \
that hold the true value. The pilots' share is the median share of the counted arithmetic that does not go \
into the samples of the answer. An answer is called wrong if its RMSE over n seeds exceeds \
ε(1 + 3/√(2n))."""


def measure(page, options):
    problems = {name: config(name) for name in cases("hard")}
    problems |= {f"{name}, to 0.02%": heston.problem(name) for name in heston.PROBLEMS}
    problems |= {name: to_accuracy(name, epsilon) for name, epsilon in accuracy.EPSILON.items()}
    names = ["hard/extinction"] if options.tiny else chosen(problems, options)
    tabulate(page, options, ((name, problems[name]) for name in names))


def tabulate(page, options, problems):
    """Adds the table of any names and configs, and what they show when pooled."""
    most = _FEWEST if options.tiny else options.seeds or _MANY
    many, few, seconds = min(most, _MANY), min(most, _FEW), options.seconds or math.inf
    limit, series, rows = options.limit or 60, [], []
    with Pinned() as process:
        for name, source in problems:
            runs = repeat(process, source, range(few), limit, seconds=seconds, fewest=_FEWEST)
            if not runs.failure and len(runs.answered) == few and runs.median_seconds < 1:
                left = seconds - sum(runs.times)
                more = repeat(process, source, range(few, many), limit, seconds=left, fewest=0)
                runs = Runs(runs.answered + more.answered, more.failure)
            series.append(runs)
            remark = f"{WRONG}. {runs.remark or ''}" if runs.is_wrong else runs.remark
            errors = [len(runs.answered), runs.rmse, runs.coverage]
            times = [runs.median_seconds, runs.slowest_over_median, runs.pilot_share]
            rows.append(page.progress([name, float(source["epsilon"]), *errors, *times, runs.choice, remark]))
    header = ["Problem", "ε", "Seeds", "RMSE/ε", "Covered", "Median, s", "Slowest over median"]
    budget = f", or as many as fit in {seconds:g} s, but at least {_FEWEST}" if options.seconds else ""
    note = _NOTE.format(many=many, few=few, budget=budget, limit=limit)
    page.table("By problem", [*header, "Pilots' share", "Usual choice", "Remark"], rows, note)
    _pooled(page, series)


def _pooled(page, series):
    rows = [
        [
            "Problems with a run that gave no answer",
            f"{sum(bool(r.failure) for r in series)} of {len(series)}",
        ]
    ]
    if answered := [runs for runs in series if runs.answered]:
        covered = [hit for runs in answered for run in runs.answered for hit in run.covered]
        long_runs = [runs for runs in answered if runs.median_seconds >= 1 and runs.pilot_share is not None]
        medians = [runs.median_seconds for runs in answered]
        rows += [
            ["RMSE/ε, each problem weighted alike", root_mean_square(runs.rmse for runs in answered)],
            ["Largest RMSE/ε", max(runs.rmse for runs in answered)],
            ["Coverage, of all intervals", f"{statistics.fmean(covered):.1%} of {len(covered):,}"],
            ["Median seconds, geometric mean", statistics.geometric_mean(medians)],
            ["Median seconds, largest", max(medians)],
            ["Slowest seed over median, largest", max(runs.slowest_over_median for runs in answered)],
            [
                "Pilots' share where a run takes a second or more, largest",
                max((runs.pilot_share for runs in long_runs), default=None),
            ],
        ]
    page.table("Pooled", ["Measure", "Value"], rows)
