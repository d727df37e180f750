"""Rerun the papers' experiments and the benchmarks into results/published. It takes over an hour."""

import os
import subprocess
import sys

from common import ROOT, parsed, parser

PAPERS = ("belomestny", "pages", "milstein_tretyakov", "bermudan")
BENCHMARKS = ("benchmark", "regression_rate")


def main():
    options = parser(__doc__)
    options.add_argument("--only", action="append", choices=PAPERS + BENCHMARKS, help="repeatable")
    given = parsed(options)
    # A BLAS that is held to an older processor's kernels would slow the yardsticks.
    environment = {name: value for name, value in os.environ.items() if name != "OPENBLAS_CORETYPE"}
    failed = []
    for name in given.only or PAPERS + BENCHMARKS:
        script = [ROOT / "experiments" / f"{name}.py", "--out", given.out, *["--tiny"] * given.tiny]
        if subprocess.run([sys.executable, *script], env=environment).returncode:
            failed.append(name)
    return f"failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
