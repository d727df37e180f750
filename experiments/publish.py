"""Rerun the papers' experiments and the benchmarks into results/published. It takes over an hour."""

import os
import subprocess
import sys

from common import ROOT, parser

PAPERS = ("belomestny", "pages", "milstein_tretyakov", "bermudan")
BENCHMARKS = ("estimate", "benchmark", "regression_rate")


def main():
    options = parser(__doc__)
    options.set_defaults(out=ROOT / "results" / "published")
    options.add_argument("--only", action="append", choices=PAPERS + BENCHMARKS, help="repeatable")
    given = options.parse_args()
    if given.quick and given.out == options.get_default("out"):
        options.error("a quick run would overwrite the published figures: give --out")
    # A BLAS that is held to an older processor's kernels would slow the yardsticks.
    environment = {name: value for name, value in os.environ.items() if name != "OPENBLAS_CORETYPE"}
    failed = []
    for name in given.only or PAPERS + BENCHMARKS:
        script = [ROOT / "experiments" / f"{name}.py", "--out", given.out, *["--quick"] * given.quick]
        if subprocess.run([sys.executable, *script], env=environment).returncode:
            failed.append(name)
    return f"failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
