"""Whole processes, from start to exit."""

import functools
import json
import sys
import tempfile

from common import CONFIGS, ROOT, WRONG

from bench.cases import reference
from bench.harness import ONE_CORE, TWO_CORES, VRMC, fastest, installed, whole_process

_EPSILON = 0.05
_ESTIMATE = [*VRMC, "estimate", CONFIGS / "pages_call.yaml", "--epsilon", _EPSILON, "--json"]
# The size at which each peer's error is about _EPSILON.
_PEERS = {
    "QuantLib": ("QuantLib", "with_quantlib", 2**16),
    "QMCPy": ("qmcpy", "with_qmcpy", 10),
    "diffrax": ("diffrax", "with_diffrax", 5 << 20),
}

_NOTE = f"""\
Seconds from start to exit. An estimate prices `pages_call` to about {_EPSILON}, and its answer is checked. \
A cold cache holds no kernels; Python's bytecode and the system's file cache are warm for everyone."""


def measure(page, options):
    repeats, rows = 1 if options.tiny else 3, []
    layouts = [ONE_CORE, TWO_CORES] if TWO_CORES and not options.tiny else [ONE_CORE]
    with tempfile.TemporaryDirectory() as scratch:

        def new_folder():
            return tempfile.mkdtemp(dir=scratch)

        def add(name, start, read=None, repeats=repeats):
            runs = [fastest(start(cores) for _ in range(repeats)) for cores in layouts]
            errors = [read(run.answer) - reference("pages_call") for run in runs if read]
            if any(abs(error) > 4 * _EPSILON for error in errors):
                rows.append([name, None, *(WRONG for _ in runs)])
            else:
                rows.append([name, runs[0].megabytes, *(run.seconds for run in runs)])

        def estimate(cores, cache=None):
            return whole_process(_ESTIMATE, cores, VRMC_CACHE_DIR=cache or new_folder())

        def smoke(cores):
            command = [*VRMC, "run", CONFIGS / "paper1_5d.yaml", "--smoke", "--quiet", "--out", new_folder()]
            return whole_process(command, cores, VRMC_CACHE_DIR=new_folder())

        estimate(ONE_CORE, warm := new_folder())
        add("`vrmc --help`", lambda cores: whole_process([*VRMC, "--help"], cores))
        add("`vrmc estimate`, warm cache", lambda cores: estimate(cores, warm), _our_answer)
        if not options.tiny:
            add("`vrmc estimate`, cold cache", estimate, _our_answer)
            add("`vrmc run configs/paper1_5d.yaml --smoke`, cold cache", smoke, repeats=1)
        for name, (package, *peer) in _PEERS.items():
            if installed(package):
                add(name, functools.partial(_peer, *peer), float)
    header = ["Process", "Peak MB", "One core", "Two cores"][: len(rows[0])]
    page.table("Start-up", header, rows, _NOTE)


def _our_answer(output):
    return json.loads(output)["estimate"]


def _peer(module, size, cores):
    program = f"from bench.{module} import solver; print(solver('pages_call', 1)({size}, 0)[0])"
    return whole_process([sys.executable, "-c", program], cores, PYTHONPATH=str(ROOT / "experiments"))
