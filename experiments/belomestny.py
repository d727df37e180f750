"""Rerun the experiments of the two regression papers, and set the slopes beside the published ones."""

import shutil
from pathlib import Path

from common import CONFIGS, ROOT, Page, parsed, parser, shown_slope

import vrcli

# For each study: its title, then what to compare with, and those slopes of log time on log RMSE.
STUDIES = {
    "paper1_1d": (
        "One dimension (section 7.1)",
        "published",
        {"smc": -2.53, "mlmc": -1.99, "rcv": -1.66, "rrcv": -1.41},
    ),
    "paper1_5d": (
        "Five dimensions (section 7.2)",
        "published",
        {"smc": -2.67, "mlmc": -2.01, "rcv": -1.80, "rrcv": -1.70},
    ),
    "paper2_5d": ("The truncation paper's comparison (its section 6)", None, {}),
    "paper1_piecewise": (
        "Piecewise polynomials, p = 3 and ν = 64 (Theorems 6.1 and 6.2)",
        "theory",
        {"smc": -2.5, "rcv": -4352 / 2192, "rrcv": -4376 / 2192},
    ),
    "paper1_weak_euler": ("Weak Euler (section 6.3)", "theory", {"smc": -3.0, "rcv": -2.5, "rrcv": -2.5}),
}
KEPT_FILES = ("summary.csv", "slopes.csv", "conclusion.csv", "complexity.png")


def tabulate(page, report, title, source, theirs):
    header = [
        "method",
        *[source] * bool(source),
        "time slope",
        "cost slope",
        "finest RMSE",
        "its seconds",
        "note",
    ]
    rows = []
    for slope in report.slopes:
        known = [f"{theirs[slope.estimator]:.2f}" if slope.estimator in theirs else ""] * bool(source)
        finest = min(slope.rows, key=lambda row: row.epsilon, default=None)
        reached = (finest.rmse, finest.time) if finest else (None, None)
        rows.append(
            [
                slope.estimator,
                *known,
                shown_slope(slope.time),
                shown_slope(slope.cost),
                *reached,
                "; ".join(slope.notes),
            ]
        )
    counts = sorted({len(cell.runs) for cell in report.study.cells})
    repetitions = " or ".join(map(str, counts))
    page.table(title, header, rows, f"`{report.folder.name}`, {repetitions} repetitions, 95% intervals.")
    for failure in report.failures:
        page.text(f"{failure.runs} runs failed: {failure.message}")


def main():
    options = parser(__doc__)
    options.add_argument("--repetitions", type=int, help="default: the config's; the papers use 100")
    options.add_argument("--study", action="append", choices=STUDIES, help="only this one (repeatable)")
    options.add_argument(
        "--runs", type=Path, default=ROOT / "results", help="where runs are kept and resumed"
    )
    options.add_argument("--workers", type=int, help="default: the usable cores")
    given = parsed(options)
    failed = False
    for name in given.study or (["paper1_1d"] if given.tiny else STUDIES):
        report = vrcli.run(
            CONFIGS / f"{name}.yaml",
            out=given.out / "smoke" if given.tiny else given.runs,
            set={"repetitions": given.repetitions} if given.repetitions else {},
            workers=given.workers or (1 if given.tiny else None),
            smoke=given.tiny,
        )
        tabulate(Page(given.out, name, "Regression control variates"), report, *STUDIES[name])
        failed |= bool(report.failures)
        (kept := given.out / name).mkdir(exist_ok=True)
        for file in KEPT_FILES:
            if (report.folder / file).exists() and kept.resolve() != report.folder.resolve():
                shutil.copy(report.folder / file, kept)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
