"""Whole processes, from start to exit."""

import functools
import json
import sys
import tempfile

from common import CONFIGS, ROOT

from bench.cases import reference
from bench.harness import CORES, ONE_CORE, VRMC, at_most, fastest, whole_process

_EPSILON = 0.05
_ESTIMATE = [*VRMC, "estimate", CONFIGS / "pages_call.yaml", "--epsilon", _EPSILON, "--json"]
# The size at which each peer's error is about _EPSILON.
_PEERS = {
    "QuantLib": ("with_quantlib", 2**16),
    "QMCPy": ("with_qmcpy", 10),
    "diffrax": ("with_diffrax", 5 << 20),
}

_NOTE = f"""\
Seconds from start to exit. An estimate prices `pages_call` to about {_EPSILON}, and its answer is checked. \
A cold cache holds no kernels; Python's bytecode and the system's file cache are warm for everyone."""


def measure(page, quick):
    repeats, rows = 1 if quick else 3, []
    with tempfile.TemporaryDirectory() as scratch:

        def new_folder():
            return tempfile.mkdtemp(dir=scratch)

        def add(name, start, read=None, target=None, repeats=repeats):
            one, two = (fastest(start(cores) for _ in range(repeats)) for cores in (ONE_CORE, CORES))
            if read and any(
                abs(read(run.answer) - reference("pages_call")) > 4 * _EPSILON for run in (one, two)
            ):
                rows.append([name, "WRONG ANSWER", None, None, None])
            else:
                rows.append(
                    [name, one.seconds, two.seconds, one.megabytes, target and at_most(two.seconds, target)]
                )

        def estimate(cores, cache=None):
            return whole_process(_ESTIMATE, cores, VRMC_CACHE_DIR=cache or new_folder())

        def smoke(cores):
            command = [*VRMC, "run", CONFIGS / "paper1_5d.yaml", "--smoke", "--quiet", "--out", new_folder()]
            return whole_process(command, cores, VRMC_CACHE_DIR=new_folder())

        estimate(ONE_CORE, warm := new_folder())
        add("`vrmc --help`", lambda cores: whole_process([*VRMC, "--help"], cores))
        add("`vrmc estimate`, warm cache", lambda cores: estimate(cores, warm), _our_answer, target=1)
        add("`vrmc estimate`, cold cache", estimate, _our_answer)
        if not quick:
            add("`vrmc run configs/paper1_5d.yaml --smoke`, cold cache", smoke, target=30, repeats=1)
        for name, peer in _PEERS.items():
            add(name, functools.partial(_peer, *peer), float)
    page.table("Start-up", ["Process", "One core", "Two cores", "Peak MB", "Target, two"], rows, _NOTE)


def _our_answer(output):
    return json.loads(output)["estimate"]


def _peer(module, size, cores):
    program = f"from bench.{module} import solver; print(solver('pages_call', 1)({size}, 0)[0])"
    return whole_process([sys.executable, "-c", program], cores, PYTHONPATH=str(ROOT / "experiments"))
