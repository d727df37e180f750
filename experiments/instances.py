"""Run `auto` on random hard problems with known answers, and print a line for each. Needs Linux."""

import argparse
import statistics
from pathlib import Path

import yaml
from bench.families import FAMILIES, instances
from bench.harness import Pinned
from bench.runs import Runs, repeat


def arguments():
    options = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    options.add_argument("--seed", type=int, default=1, help="of the instances")
    options.add_argument("--count", type=int, help="instances, from the families in turn; else one of each")
    options.add_argument("--family", action="append", choices=FAMILIES, help="only this one; repeatable")
    options.add_argument("--runs", type=int, default=1, help="on each instance")
    options.add_argument("--limit", type=float, default=10, help="CPU seconds after which a run is stopped")
    options.add_argument("--method", default="auto", help="the estimator")
    options.add_argument("--write", type=Path, metavar="FOLDER", help="save the configs, and run nothing")
    return options.parse_args()


def line(name, runs):
    if not runs.answered:
        return f"{name:28} {runs.failure}"
    mean = statistics.fmean(run.errors[0] for run in runs.answered)
    pilots = "" if runs.pilot_share is None else f"{runs.pilot_share:.0%}"
    return (
        f"{name:28} {mean:+7.2f} {runs.rmse:6.2f} {runs.coverage:>7} {runs.median_seconds:8.3f} "
        f"{max(runs.times):8.3f} {pilots:>6}  {runs.choice}  {runs.remark or ''}"
    )


def main():
    given = arguments()
    families = given.family or FAMILIES
    drawn = instances(given.seed, given.count or len(families), families)
    if given.write:
        given.write.mkdir(parents=True, exist_ok=True)
        for name, config in drawn:
            (given.write / f"{name}.yaml").write_text(yaml.safe_dump(config, sort_keys=False), "utf-8")
        return
    print(f"{'instance':28} error/ε RMSE/ε covered median s  slowest pilots  choice")
    series = []
    with Pinned() as process:
        for name, config in drawn:
            series.append(repeat(process, config, range(given.runs), given.limit, given.method))
            print(line(name, series[-1]), flush=True)
    pooled = Runs([run for runs in series for run in runs.answered])
    print(
        f"{sum(bool(runs.failure) for runs in series)} of {len(series)} instances had a run with no answer."
    )
    if pooled.answered:
        typical = statistics.geometric_mean(pooled.times)
        print(f"Pooled: RMSE/ε {pooled.rmse:.2f}, covered {pooled.coverage}, geometric mean {typical:.3f} s.")


if __name__ == "__main__":
    main()
