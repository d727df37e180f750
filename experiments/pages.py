"""Pagès's experiments on multi-step Richardson–Romberg extrapolation, at the paper's sizes."""

import resource
import shutil
import sys
import tempfile
import time
import warnings

from common import CONFIGS, Page, parsed, parser

import vrcli

STEPS = (2, 4, 6, 8, 10)
TABLE_1 = {"order3": (42.93, 42.55, 42.80, 42.90, 42.95), "order4": (42.28, 42.92, 42.97, 42.94, 42.97)}
# The estimators' expectations, by numerical convolution of the Euler steps; good to about 0.001.
EXACT = {
    "order3": (42.938, 42.556, 42.789, 42.895, 42.934),
    "order4": (42.249, 42.890, 42.977, 42.972, 42.964),
}
# What section 5.3 quotes from Figures 4(b) and 5(b), at n = 10.
QUOTED = {
    "lookback": {"order3_bridge": "57.480"},
    "barrier": {"order3_bridge": "8.58", "order3_grid": "9.09"},
}
NAMES = {
    "euler": "Euler, 10n steps",
    "order3": "R = 3",
    "order4": "R = 4",
    "euler_bridge": "Euler with bridge, 6n steps",
    "order3_bridge": "R = 3 with bridge",
    "order3_grid": "R = 3 on the grid, rate ½",
}


class Studies:
    """Runs shipped configs in a scratch folder, and keeps only their pictures."""

    def __init__(self, scratch, out):
        self.scratch, self.out = scratch, out

    def run(self, config, paths, picture=None, only=(), changes=None):
        report = vrcli.run(
            CONFIGS / f"pages_{config}.yaml",
            out=self.scratch,
            set={"parameters.M": paths, **(changes or {})},
            only=only,
            quiet=True,
        )
        if report.failures:
            sys.exit(f"pages_{config} failed: {report.failures[0].message}")
        if picture:
            shutil.copyfile(report.folder / "sweep.png", self.out / picture)
        cells = {(row.estimator, row.sweep["n"]): row for row in report.rows}
        shutil.rmtree(report.folder)
        return cells


def peak_megabytes():
    """Of the largest process so far, this one or a worker that has ended."""
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return round(peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024))


def measured(row, decimals=3):
    return f"{row.mean:.{decimals}f} ± {row.stderr:.{decimals}f}"


def call_line(label, row):
    n = row.sweep["n"]
    paper = exact = off = None
    if label in TABLE_1:
        paper, value = f"{TABLE_1[label][STEPS.index(n)]:.2f}", EXACT[label][STEPS.index(n)]
        exact, off = f"{value:.3f}", f"{(row.mean - value) / row.stderr:+.1f}"
    return [NAMES[label], n, paper, measured(row), exact, off, round(row.variance**0.5)]


def table_1(page, studies, small, large):
    studies.run("call", small, "pages_call.png")
    before, start = peak_megabytes(), time.perf_counter()
    changes = {"estimators.euler.steps": "10*n", "description": "High-volatility call of Pagès, Figure 3"}
    labels = (*TABLE_1, "euler")
    cells = studies.run("call", large, "pages_table1.png", labels, changes)
    seconds, price = time.perf_counter() - start, cells["euler", STEPS[0]].target.value
    page.table(
        f"Table 1: the call, {large:,} paths",
        ["Method", "n", "Paper", "vrmc ± stderr", "Exact mean", "Off it by (stderrs)", "Std. dev. per path"],
        [call_line(label, cells[label, n]) for label in labels for n in STEPS],
        f"The price is {price:.4f}. The paper's figures are Monte Carlo estimates too, from 1e8 paths.",
    )
    page.text(
        f"The table took {seconds:.0f} s. Peak memory of the largest process: {before} MB after the runs of "
        f"{small:,} paths, {peak_megabytes()} MB after those of {large:,}."
    )
    page.text(
        f"![The call, {large:,} paths](pages_table1.png)\n\n![The call, {small:,} paths](pages_call.png)"
    )


def path_dependent(page, studies, small, large):
    quoted = []
    for config, figures in QUOTED.items():
        cells = studies.run(config, small, f"pages_{config}.png")
        labels = list(dict.fromkeys(label for label, _ in cells))
        price = cells[labels[0], STEPS[0]].target.value
        page.table(
            f"The {config}, {small:,} paths",
            ["n", *(NAMES[label] for label in labels)],
            [[n, *(measured(cells[label, n], 2) for label in labels)] for n in STEPS],
            f"The price is {price:.4f}. Each cell is an estimate ± its standard error.",
        )
        page.text(f"![The {config}](pages_{config}.png)")
        cells = studies.run(config, large, only=figures, changes={"sweep.n": [10]})
        quoted += [
            [config, NAMES[label], paper, measured(cells[label, 10]), f"{price:.4f}"]
            for label, paper in figures.items()
        ]
    header = ["Option", "Method", "Paper", "vrmc ± stderr", "Price"]
    page.table(f"The figures that the paper quotes: n = 10, {large:,} paths", header, quoted)


def main():
    options = parsed(parser(__doc__))
    sizes = (10**4, 10**5) if options.tiny else (10**6, 10**8)
    page = Page(options.out, "pages", "Richardson–Romberg extrapolation beside Pagès (2007)")
    # Watching the extremum only on the grid is one of the paper's three methods.
    warnings.filterwarnings("ignore", ".*only on the time grid")
    with tempfile.TemporaryDirectory() as scratch:
        studies = Studies(scratch, options.out)
        table_1(page, studies, *sizes)
        path_dependent(page, studies, *sizes)


if __name__ == "__main__":
    main()
