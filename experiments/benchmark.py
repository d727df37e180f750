"""Time vrmc, alone and beside its peers. Needs Linux, and the `bench` extra for the peers.

A section is a module of `bench` whose `measure(page, options)` fills a page of the same name.
"""

import importlib
import os
import sys

from common import Page, parsed, parser

SECTIONS = {
    "hard": "Hard problems",
    "heston": "Heston calls against peers",
    "coverage": "Errors and coverage over many seeds",
    "generated": "Errors and coverage on random instances",
    "differential": "Random configs against an independent simulator",
    "traps": "Problems that coarse grids get wrong",
    "checks": "The price of the checks",
    "events": "Events, jumps and tables",
    "sensitivities": "Derivatives and plans",
    "orders": "Weak and strong orders",
    "strip": "A strip of strikes",
    "estimate": "`auto` against `smc` on Sobol points",
    "steps": "Path-steps per second",
    "accuracy": "Time to a given RMSE",
    "start": "Start-up",
    "growth": "Growth",
    "slopes": "Slopes and warnings on invented studies",
    "load": "Studies on a busy machine",
    "avx2": "AVX2 alone",
}
_WITHOUT_PEERS = {
    "orders",
    "slopes",
    "load",
    "growth",
    "hard",
    "coverage",
    "generated",
    "differential",
    "traps",
    "checks",
}


def arguments():
    options = parser(__doc__)
    options.add_argument("--only", action="append", choices=SECTIONS, help="a section to run; repeatable")
    options.add_argument(
        "--core",
        type=int,
        choices=sorted(os.sched_getaffinity(0)),
        help="use this core alone, and leave out the figures for two",
    )
    options.add_argument("--case", action="append", help="only this problem or family; repeatable")
    options.add_argument("--seeds", type=int, help="the most seeds for a problem")
    options.add_argument(
        "--seconds", type=float, help="a problem gets no more seeds after this much CPU time"
    )
    options.add_argument("--limit", type=float, help="CPU seconds after which one run is stopped")
    options.add_argument("--each", type=int, default=1, help="instances of each family, in `generated`")
    options.add_argument("--release", action="store_true", help="in `hard`, also time release 0.1.0")
    options.add_argument("--draws", help="in `differential`, these seeds and not the held-out ones: 0-99,120")
    options.add_argument("--method", default="auto", help="the method, in `differential`")
    options.add_argument("--processes", type=int, choices=(1, 2), default=1, help="in `differential`")
    return parsed(options, partial=["case", "draws"])


def main():
    options = arguments()
    if options.core is not None:
        os.sched_setaffinity(0, [options.core])
    # Imported here, because it reads the cores that it may use.
    from bench import harness

    needs_peers = not options.tiny and not _WITHOUT_PEERS.issuperset(options.only or SECTIONS)
    if needs_peers and (missing := harness.missing_peers()):
        return f"Missing: {', '.join(missing)}. Install the peers with: pip install -e '.[bench]'"
    wrong = []
    for section in options.only or SECTIONS:
        page, load = Page(options.out, section, SECTIONS[section]), harness.Load()
        page.text(f"With {harness.versions()}." + " A tiny run: its figures mean nothing." * options.tiny)
        importlib.import_module(f"bench.{section}").measure(page, options)
        page.text(load.described())
        if page.has_wrong_answer:
            wrong.append(section)
    return f"wrong answers in: {', '.join(wrong)}" if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
