"""`auto` against `smc` on Sobol points and its best scheme."""

import statistics

from common import WRONG

from bench.cases import chosen, to_accuracy
from bench.harness import Pinned, Task
from bench.runs import Runs, repeat, solve

# At these, `smc` on random points took about a minute in release 0.1.0.
_EPSILON = {
    "shifted_5d": 0.0052,
    "heston": 0.002,
    "cir_bond": 9.8e-5,
    "cubic_drift": 2.4e-4,
    "oscillators": 2.5e-4,
    "levy_area": 1.1e-4,
    "paper1_5d": 0.002,
    "paper1_1d": 4.4e-4,
    "basket": 5e-4,
    "asian": 3.9e-4,
    "pages_barrier": 5.5e-4,
    "pages_lookback": 0.003,
    "pages_call": 0.0021,
    "binary_option": 1.2e-5,
    "rare_digital": 5e-7,
    "heat": 2.6e-4,
    "stratonovich": 4e-5,
}
# Every scheme is tried for so many seconds, at the first of these multiples of ε at which one finishes. The
# two quickest go on to ε.
_LOOSER, _TRIAL_SECONDS = (3, 12, 48), 1.5
_SEEDS, _SECONDS = 9, 2

_NOTE = f"""\
Median CPU seconds on one core to an RMSE of ε, pilots included, over up to {_SEEDS} seeds. `smc` has \
`sampling: sobol` and chooses its own steps and paths. It is given its scheme with hindsight: `exact` where \
that applies, and else the quicker at ε of the two that are quickest at a looser ε. A speed-up below 1 is a \
loss. Where `smc` has no right answer in time, it is charged the limit, and the speed-up is a lower bound."""


def _with_smc(source, scheme, bridge):
    block = {"scheme": scheme, "sampling": "sobol", "bridge": bridge}
    return source | {"estimators": {"smc": block}}


def _leaders(process, source, is_gaussian):
    """Returns the schemes that are worth a run to ε."""
    if not solve(process, _with_smc(source, "exact", True), 0, _TRIAL_SECONDS, "smc").is_refused:
        return ["exact"]
    for factor in _LOOSER:
        looser = source | {"epsilon": factor * source["epsilon"]}
        trials = {
            scheme: solve(process, _with_smc(looser, scheme, bridge), 0, _TRIAL_SECONDS, "smc")
            for scheme, bridge in is_gaussian.items()
        }
        if finished := [scheme for scheme, trial in trials.items() if not trial.failure]:
            return sorted(finished, key=lambda scheme: trials[scheme].seconds)[:2]
    raise RuntimeError("no scheme gives `smc` an answer")


def _baseline(process, source, is_gaussian, seeds, limit):
    """Returns the best scheme and its runs, which are empty if no scheme gives a right answer in time."""
    leaders = _leaders(process, source, is_gaussian)
    best = leaders[0], Runs([])
    for scheme in leaders:
        runs = repeat(process, _with_smc(source, scheme, is_gaussian[scheme]), seeds, limit, "smc", _SECONDS)
        if (
            runs.answered
            and not runs.is_wrong
            and (not best[1].answered or runs.median_seconds < best[1].median_seconds)
        ):
            best = scheme, runs
            # The other scheme is stopped as soon as it has clearly lost.
            limit = min(limit, 2 * runs.median_seconds + 1)
    return best


def measure(page, options):
    problems = ["pages_call"] if options.tiny else chosen(_EPSILON, options)
    seeds, limit = range(2 if options.tiny else options.seeds or _SEEDS), options.limit or 15
    rows, speed_ups = {True: [], False: []}, {True: [], False: []}
    with Pinned() as process:
        is_gaussian = process.time(Task("with_vrmc.schemes")).answer
        for problem in problems:
            source = to_accuracy(problem, _EPSILON[problem])
            scheme, plain = _baseline(process, source, is_gaussian, seeds, limit)
            auto = repeat(process, source, seeds, limit, seconds=_SECONDS, fewest=3)
            is_exact, speed_up = scheme == "exact", WRONG if auto.is_wrong else auto.failure
            if not speed_up:
                speed_up = (plain.median_seconds or limit) / auto.median_seconds
                speed_ups[is_exact].append(speed_up)
            theirs = [scheme, plain.median_seconds or f"over {limit:g}", plain.rmse]
            ours = [auto.choice, auto.median_seconds, auto.rmse]
            rows[is_exact].append(page.progress([problem, source["epsilon"], *theirs, *ours, speed_up]))
    page.text(_NOTE)
    header = ["Problem", "ε", "`smc`'s scheme", "Seconds", "RMSE/ε", "`auto`'s choice", "Seconds", "RMSE/ε"]
    for is_exact, title in ((False, "Without an exact scheme"), (True, "With an exact scheme")):
        if rows[is_exact]:
            page.table(title, [*header, "Speed-up"], rows[is_exact])
        if found := speed_ups[is_exact]:
            page.text(
                f"Geometric mean of these {len(found)} speed-ups: {statistics.geometric_mean(found):.3g}×."
            )
