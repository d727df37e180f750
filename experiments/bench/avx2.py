"""The kernels on a processor with AVX2 alone."""

import tempfile
from pathlib import Path

from bench.cases import STEPS
from bench.harness import Pinned, Task, ratio
from bench.steps import OURS, PROBLEMS, best_rates, millions

_NOTE = """\
Millions of path-steps a second on one core, compiled for this machine and with `NUMBA_CPU_NAME=haswell`. \
The counts are of floating-point arithmetic instructions in the Haswell code of every kernel that the run \
loads: on four doubles, on fewer, and on eight, which AVX2 lacks."""


def measure(page, options):
    problems, seconds = (("gbm",), 0.002) if options.tiny else (PROBLEMS, 0.15)
    with tempfile.TemporaryDirectory() as cache:
        tasks = [Task(OURS, (problem, STEPS)) for problem in problems]

        def newly_cached(process):
            before = set(Path(cache).rglob("*.o"))
            for task in tasks:
                process.time(task, 1024)
            return len(set(Path(cache).rglob("*.o")) - before)

        older = {"VRMC_CACHE_DIR": cache, "NUMBA_CPU_NAME": "haswell"}
        with Pinned(VRMC_CACHE_DIR=cache) as on_host, Pinned(**older) as on_haswell:
            processes = on_host, on_haswell
            for_host, for_haswell = map(newly_cached, processes)
            rates = best_rates({(p, task): ([p], task) for task in tasks for p in processes}, seconds)
        host, haswell = ([rates[process, task] for task in tasks] for process in processes)
        with Pinned(**older) as process:
            counts = [process.time(Task("with_vrmc.instructions", (problem,))).answer for problem in problems]
    rows = [
        [problem, millions(own), millions(avx2), ratio(avx2, own), count["ymm"], count["xmm"], count["zmm"]]
        for problem, own, avx2, count in zip(problems, host, haswell, counts, strict=True)
    ]
    header = ["Problem", "This machine", "AVX2", "Ratio", "256-bit", "Narrower", "512-bit"]
    page.table("Step rates", header, rows, _NOTE)
    page.text(
        f"Both shared a cache folder. This machine left {for_host} kernels in it, and the Haswell run then "
        f"compiled {for_haswell} of its own{'' if for_haswell >= for_host else ', so it REUSED some'}."
    )
