"""Bermudan options: the duals' complexity, max-call intervals against published ones, and QuantLib."""

import math
import shutil
import tempfile
import time
import warnings

import numpy as np
from common import CONFIGS, Page, parsed, parser, shown_slope

import vrcli

PUT_PRICE = 4.47781
# The true price, then the 95% intervals of Andersen and Broadie, and of Becker, Cheridito and Jentzen.
PUBLISHED = {2: (13.9019, (13.892, 13.934), (13.880, 13.910)), 5: (None, (26.109, 26.292), (26.138, 26.174))}


def intervals(page, tiny):
    rows = []
    for d, name, epsilon in ((2, "max_call", 0.001), (5, "max_call_5d", 0.002)):
        start = time.perf_counter()
        result = vrcli.estimate(CONFIGS / f"{name}.yaml", 0.05 if tiny else epsilon, workers=2, quiet=True)
        seconds, (true, *papers) = time.perf_counter() - start, PUBLISHED[d]
        agrees = all(result.low <= high and low <= result.high for low, high in papers)
        agrees = agrees and (true is None or result.low <= true <= result.high)
        interval, width = f"{result.low:.4f} to {result.high:.4f}", result.high - result.low
        widths = [f"{high - low:.3f}" for low, high in papers]
        rows.append([d, interval, width, result.details["gap"], seconds, *widths, "yes" if agrees else "NO"])
    header = ["d", "95% interval", "Width", "Gap", "Seconds", "Andersen–Broadie", "Becker et al.", "Agrees"]
    note = (
        "`vrmc estimate` on two workers; the seconds include compilation. The last columns are the published "
        "widths, and whether the interval meets both published ones and, for d = 2, holds the true 13.9019."
    )
    page.table("Max-call intervals", header, rows, note)


def quantlib_put(stderr, control):
    """As in QuantLib's EquityOption example: antithetic paths and 4,096 for the fit. A step is a date."""
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(36)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.06, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
    )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 40), ql.AmericanExercise(today, today + 365)
    )
    sizes = {"timeSteps": 50, "nCalibrationSamples": 4096, "requiredTolerance": stderr, "seed": 42}
    option.setPricingEngine(
        ql.MCAmericanEngine(process, "pseudorandom", antitheticVariate=True, controlVariate=control, **sizes)
    )
    start = time.perf_counter()
    return option.NPV(), option.errorEstimate(), time.perf_counter() - start


def our_put(stderr, **sizes):
    """The run of median time among five seeds. An ε of stderr/0.85 asks for that standard error."""
    options = {"method": "longstaff_schwartz", "workers": 1, "quiet": True}
    changes = {f"estimators.longstaff_schwartz.{name}": size for name, size in sizes.items()}
    config = CONFIGS / "bermudan_put.yaml"
    runs = [vrcli.estimate(config, stderr / 0.85, set={"seed": k, **changes}, **options) for k in range(5)]
    result = sorted(runs, key=lambda run: run.seconds)[2]
    return result.estimate, result.stderr, result.seconds


def against_quantlib(page, tiny):
    rows = []
    for stderr in [0.03] if tiny else [0.01, 0.003, 0.0015]:
        theirs = min((quantlib_put(stderr, control) for control in (False, True)), key=lambda run: run[2])
        engines = {
            "QuantLib": theirs,
            "vrmc, 4,096 training paths": our_put(stderr, training_paths=4096),
            "vrmc, fit sized to that error": our_put(stderr),
        }
        for name, (price, error, seconds) in engines.items():
            if abs(price - PUT_PRICE) > 0.03 + 4 * error:
                raise SystemExit(f"{name} priced the put at {price}, so it is not set up for this problem")
            rows.append(
                [stderr, name, f"{price:.4f}", error, price - PUT_PRICE, seconds, theirs[2] / seconds]
            )
    header = ["Standard error asked", "Engine", "Price", "Standard error", "Error", "Seconds", "Speed-up"]
    note = (
        f"One core, fits and pilots included, compilation not. Both are lower bounds of {PUT_PRICE}. "
        "`MCAmericanEngine` has antithetic paths, 4,096 calibration paths, and its control variate if that "
        "is faster. `longstaff_schwartz` runs with as many, and with as many as keep its own bias that small."
    )
    page.table("The put against QuantLib", header, rows, note)


def seconds_at(rows, rmse):
    """Interpolated between the cells on log axes."""
    points = sorted((math.log(row.rmse), math.log(row.seconds)) for row in rows)
    return math.exp(np.interp(math.log(rmse), *zip(*points, strict=True)))


def complexity(page, out, tiny):
    rows = []
    for d, name in ((2, "dual_max_call"), (5, "dual_max_call_5d")):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            report = vrcli.run(CONFIGS / f"{name}.yaml", out=folder, workers=2, smoke=tiny, quiet=True)
            for file in ("complexity.png", "slopes.csv", "summary.csv"):
                shutil.copy(report.folder / file, out / f"{name}_{file}")
        by_method = {slope.estimator: slope for slope in report.slopes}
        rmse = max(min(row.rmse for row in slope.rows) for slope in report.slopes)
        nested = seconds_at(by_method["nested_dual"].rows, rmse)
        for method, slope in by_method.items():
            seconds, gap = seconds_at(slope.rows, rmse), slope.rows[-1].gap
            rows.append(
                [
                    d,
                    method,
                    shown_slope(slope.time),
                    shown_slope(slope.cost),
                    rmse,
                    seconds,
                    nested / seconds,
                    gap,
                ]
            )
    header = ["d", "Method", "Time slope", "Cost slope", "RMSE", "Seconds", "Speed-up", "Gap"]
    note = (
        "Slopes on log RMSE, with 95% intervals, against the duals' common limit. Seconds are per run, at "
        "the smallest RMSE that all three reached, and leave out the value functions that they share."
    )
    page.table("Complexity of the value-function duals", header, rows, note)


def main():
    options = parser(__doc__)
    options.add_argument("--only", choices=["intervals", "quantlib", "complexity"], help="one part alone")
    arguments = parsed(options, partial=["only"])
    page = Page(arguments.out, "bermudan", "Bermudan options")
    if arguments.only in (None, "intervals"):
        intervals(page, arguments.tiny)
    if arguments.only in (None, "quantlib"):
        against_quantlib(page, arguments.tiny)
    if arguments.only in (None, "complexity"):
        complexity(page, arguments.out, arguments.tiny)


if __name__ == "__main__":
    main()
