"""Time vrmc beside NumPy, JAX, diffrax, QuantLib and QMCPy. Needs Linux, two cores and the `bench` extra."""

import importlib
from importlib.metadata import version

from bench.harness import CORES
from common import Page, parser

SECTIONS = {
    "steps": "Path-steps per second",
    "accuracy": "Time to a given RMSE",
    "start": "Start-up",
    "growth": "Growth",
    "avx2": "AVX2 alone",
}
PACKAGES = ("vrcli", "numpy", "numba", "jax", "diffrax", "QuantLib", "qmcpy")


def main():
    options = parser(__doc__)
    options.add_argument("--only", action="append", choices=SECTIONS, help="a section to run; repeatable")
    arguments = options.parse_args()
    if len(CORES) < 2:
        options.error("two cores are needed")
    try:
        versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    except ModuleNotFoundError as error:
        options.error(f"{error.name} is missing. Install the peers with: pip install -e '.[bench]'")
    for section in arguments.only or SECTIONS:
        page = Page(arguments.out, section, SECTIONS[section])
        page.text(f"With {versions}." + " A quick run: its figures mean nothing." * arguments.quick)
        importlib.import_module(f"bench.{section}").measure(page, arguments.quick)


if __name__ == "__main__":
    main()
