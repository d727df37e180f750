"""Bermudan options: the duals' complexity, and max-call intervals against published ones."""

import math
import shutil
import tempfile
import time
import warnings

import numpy as np
from common import CONFIGS, Page, parsed, parser, shown_slope

import vrcli

# The true price, then the 95% intervals of Andersen and Broadie, and of Becker, Cheridito and Jentzen.
PUBLISHED = {2: (13.9019, (13.892, 13.934), (13.880, 13.910)), 5: (None, (26.109, 26.292), (26.138, 26.174))}


def intervals(page, tiny):
    rows = []
    for d, name, epsilon in ((2, "max_call", 0.001), (5, "max_call_5d", 0.002))[: 1 if tiny else None]:
        start = time.perf_counter()
        result = vrcli.estimate(
            CONFIGS / f"{name}.yaml", 0.05 if tiny else epsilon, workers=1 if tiny else 2, quiet=True
        )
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


def seconds_at(rows, rmse):
    """Interpolated between the cells on log axes."""
    points = sorted((math.log(row.rmse), math.log(row.time)) for row in rows)
    return math.exp(np.interp(math.log(rmse), *zip(*points, strict=True)))


def complexity(page, out, tiny):
    rows = []
    for d, name in ((2, "dual_max_call"), (5, "dual_max_call_5d"))[: 1 if tiny else None]:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            report = vrcli.run(
                CONFIGS / f"{name}.yaml", out=folder, workers=1 if tiny else 2, smoke=tiny, quiet=True
            )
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
    options.add_argument("--only", choices=["intervals", "complexity"], help="one part alone")
    arguments = parsed(options, partial=["only"])
    page = Page(arguments.out, "bermudan", "Bermudan options")
    if arguments.only in (None, "intervals"):
        intervals(page, arguments.tiny)
    if arguments.only in (None, "complexity"):
        complexity(page, arguments.out, arguments.tiny)


if __name__ == "__main__":
    main()
