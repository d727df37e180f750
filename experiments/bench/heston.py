"""Heston calls to 0.02%, against PyFENG and QuantLib."""

import math
import statistics

from common import WRONG

from bench import heston_peers
from bench.cases import chosen, reference, to_accuracy
from bench.harness import Pinned, ratio
from bench.runs import repeat

PROBLEMS = ("heston", "hard/heston_broadie_kaya", "hard/heston_andersen", "hard/heston_kahl_jaeckel")
_ACCURACY = 2e-4

_NOTE = """\
CPU seconds on one core to an RMSE of 0.02% of the price. vrmc is given the config and ε, and its mean time \
over the seeds covers pilots and an error bar. A lead below 1 is a loss."""


def problem(name, accuracy=_ACCURACY):
    return to_accuracy(name, accuracy * reference(name))


def measure(page, options):
    names, accuracy = (PROBLEMS[:1], 0.01) if options.tiny else (chosen(PROBLEMS, options), _ACCURACY)
    seeds, seconds = (2, 0.01) if options.tiny else (options.seeds or 20, 0.5)
    engines, summary, details = (*heston_peers.PYFENG, *heston_peers.QUANTLIB), [], []
    with Pinned() as own, Pinned() as theirs:
        for name in names:
            source = problem(name, accuracy)
            epsilon = source["epsilon"]
            runs = repeat(
                own, source, range(seeds), options.limit or 60, seconds=options.seconds or 8, fewest=2
            )
            failure = WRONG if runs.is_wrong else runs.failure
            ours = None if failure else statistics.fmean(runs.times)
            row = [name, epsilon, failure or ours, len(runs.answered), runs.rmse]
            peers = heston_peers.projections(theirs, engines, name, epsilon, seconds)
            for group in ([peer for peer in peers if peer.engine.is_shipped], peers):
                best = min((peer.seconds for peer in group if peer.seconds < math.inf), default=None)
                row += [best, ratio(best, ours)]
            summary.append(page.progress(row))
            details += [_detail(name, epsilon, peer) for peer in peers]
    header = ["Problem", "ε", "vrmc, s", "Seeds", "RMSE/ε", "Best peer as shipped, s", "vrmc's lead"]
    page.table("Against the best peer", [*header, "Best of all, s", "vrmc's lead"], summary, _NOTE)
    header = ["Problem", "Engine", "Grid", "Paths run", "Their seconds", "Their deviation/ε", "Error/ε"]
    page.table(
        "Every engine", [*header, "Bias charged/ε", "Rate", "Seconds to ε"], details, heston_peers.NOTE
    )


def _detail(name, epsilon, peer):
    run = peer.measured
    error = f"{run.error / epsilon:.1f} ± {run.stderr / epsilon:.1f}"
    as_run = [f"{run.paths:,}", run.seconds, run.deviation / epsilon, error]
    seconds = peer.seconds if peer.seconds < math.inf else f"over {peer.unbiased_seconds:.2g}"
    grid = f"{peer.resolution} {peer.engine.unit}"
    return [name, peer.engine.name, grid, *as_run, peer.bias / epsilon, peer.rate, seconds]
