"""`auto` against `smc` on its best scheme, at the ε where that `smc` needs about a minute.

Each run has one core, and its time includes its pilots. Two runs go on at once.
"""

import math
import statistics
import time

from common import Page, parsed, parser, problem_of
from loky import get_reusable_executor

from vrcli import ConfigError, RunError
from vrcli.config import load_request
from vrcli.estimators import Run
from vrcli.kernels.streams import Stream
from vrcli.problem import ProblemSpec
from vrcli.schemes import SCHEMES

CASES = [
    *("shifted_5d", "heston", "basket", "cir_bond", "cubic_drift", "oscillators", "levy_area", "paper1_5d"),
    *("paper1_1d", "asian", "pages_barrier", "pages_lookback", "pages_call", "binary_option"),
    *("rare_digital", "heat", "stratonovich"),
]


def request(case, epsilon, **options):
    """The cell that `vrmc estimate` would run, and the true value."""
    shipped = problem_of(case)
    config = {key: value for key, value in shipped.items() if key in ProblemSpec.model_fields}
    cell = load_request(config | {"estimators": {"this": options}}, epsilon, "this")
    return cell, cell.problem.scope.number(shipped["reference"])


def solve(case, epsilon, seed, patience=math.inf, **options):
    cell, truth = request(case, epsilon, **options)
    deadline = time.perf_counter() + patience

    def watch(_):
        if time.perf_counter() > deadline:
            raise RunError("out of patience")

    run = Run(
        cell.problem, epsilon, Stream(f"{case} {seed}"), observer=watch if patience < math.inf else None
    )
    return cell.estimator.execute(run), truth


def plain(scheme):
    return {"method": "smc", "scheme": scheme, "bridge": SCHEMES[scheme].law == "gaussian"}


def reach(case, scheme, seconds, probe):
    """The ε that `smc` should reach in `seconds`, from its order and a run of at least `probe` seconds."""
    try:
        cell, truth = request(case, 1, **plain(scheme))
        exponent, epsilon = 2 + 1 / cell.estimator.dynamics(cell.problem).weak_order, abs(truth) / 4 + 0.1
        while (taken := solve(case, epsilon, 0, 20 * probe + 1, **plain(scheme))[0].seconds) < probe:
            epsilon /= min(max(1.5 * probe / taken, 2), 30) ** (1 / exponent)
    except (ConfigError, RunError):
        return math.inf
    return epsilon * (taken / seconds) ** (1 / exponent)


def baseline(case, seconds):
    leaders = sorted(SCHEMES, key=lambda scheme: reach(case, scheme, seconds, seconds / 400))[:2]
    epsilon, scheme = min((reach(case, scheme, seconds, seconds / 30), scheme) for scheme in leaders)
    epsilon = float(f"{epsilon:.2g}")
    return scheme, epsilon, solve(case, epsilon, 1, **plain(scheme))[0].seconds


def row(case, seconds, seeds):
    scheme, epsilon, plain_seconds = baseline(case, seconds)
    results, truths = zip(*(solve(case, epsilon, seed, method="auto") for seed in range(seeds)), strict=True)
    rmse = math.sqrt(statistics.fmean((result.estimate - truths[0]) ** 2 for result in results))
    covered = statistics.fmean(result.low <= truths[0] <= result.high for result in results)
    auto_seconds = statistics.fmean(result.seconds for result in results)
    chosen = statistics.mode(
        ", ".join(filter(None, map(result.settings.get, ("scheme", "sampling", "control_variate"))))
        for result in results
    )
    times = [plain_seconds, auto_seconds, plain_seconds / auto_seconds]
    return [case, epsilon, scheme, *times, rmse / epsilon, f"{covered:.0%}", chosen]


def main():
    options = parser(__doc__)
    options.add_argument("--case", action="append", choices=CASES)
    options.add_argument("--seconds", type=float, default=60, help="the time that smc should need")
    options.add_argument("--seeds", type=int, default=40)
    arguments = parsed(options)
    seconds, seeds = (1, 2) if arguments.tiny else (arguments.seconds, arguments.seeds)
    cases = arguments.case or (CASES[1:3] if arguments.tiny else CASES)
    pool, rows = get_reusable_executor(2, env={"OPENBLAS_NUM_THREADS": "1"}), []
    for finished in [pool.submit(row, case, seconds, seeds) for case in cases]:
        rows.append(finished.result())
        print(*rows[-1], flush=True)
    header = [
        "Case",
        "ε",
        "smc's scheme",
        "smc, s",
        "auto, s",
        "Speed-up",
        "RMSE/ε",
        "Coverage",
        "Usual choice",
    ]
    page = Page(arguments.out, "estimate", "`auto` against `smc`")
    page.table("Time to a stated accuracy", header, rows, f"One run of `smc`, and {seeds} seeds of `auto`.")
    page.text(f"Geometric mean of the speed-ups: {statistics.geometric_mean(r[5] for r in rows):,.0f}×.")


if __name__ == "__main__":
    main()
