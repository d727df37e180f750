"""How time and memory grow with the job, and fall with the workers."""

import json
import math
import statistics
import tempfile
from pathlib import Path

import yaml
from common import CONFIGS, WRONG

from bench.cases import config, reference
from bench.harness import ONE_CORE, TWO_CORES, VRMC, Pinned, Task, fastest, whole_process
from bench.steps import OURS

_GROWTH_NOTE = """\
Seconds on one core and the process's peak memory, for a job and for one ten times as large. `basket`'s \
correlation is a full matrix, so a step's arithmetic grows as the square of the dimension. The runs are \
those of a whole `vrmc run`, with its start-up and its report."""


def measure(page, options):
    scale = 0.001 if options.tiny else 1
    with tempfile.TemporaryDirectory() as scratch:
        _tenfold(page, scale, scratch)
        if TWO_CORES:
            _workers(page, scale, scratch)


def _tenfold(page, scale, scratch):
    def simulate(problem, steps, paths, *options, timings=2):
        task = Task(OURS, (problem, steps, *options))
        with Pinned() as process:
            process.time(task, 2**14)
            return fastest(process.time(task, int(paths * scale)) for _ in range(timings))

    def basket(assets):
        return simulate("basket", 16, 4e5, "smc", (f"parameters.d={assets}",))

    def extrapolated(paths):
        options = ("estimators.richardson_romberg.order=3",)
        return simulate("pages_call", 4, paths, "richardson_romberg", options, timings=1)

    def study(runs):
        return _study(scratch, "gbm", {"steps": 32, "paths": 1e5}, math.ceil(runs * scale), ONE_CORE)

    jobs = {
        "Paths, 1e7 to 1e8 (`paper1_5d`, 8 steps)": (lambda n: simulate("paper1_5d", 8, n, timings=1), 10**7),
        "Paths, 1e7 to 1e8 (`pages_call`, Richardson–Romberg of order 3)": (extrapolated, 10**7),
        "Steps, 100 to 1,000 (`heston`)": (lambda steps: simulate("heston", steps, 2e5), 100),
        "Steps, 1,000 to 10,000 (`heston`)": (lambda steps: simulate("heston", steps, 2e4), 1000),
        "Dimension, 5 to 50 (`basket`)": (basket, 5),
        "Runs, 100 to 1,000 (`gbm`)": (study, 100),
    }
    rows = []
    for name, (job, size) in list(jobs.items())[: None if scale == 1 else 1]:
        small, large = job(size), job(10 * size)
        rows.append(
            [
                name,
                small.seconds,
                large.seconds,
                large.seconds / small.seconds,
                small.megabytes,
                large.megabytes,
            ]
        )
    header = ["What grows", "Seconds", "Ten times", "Ratio", "Peak MB", "Ten times"]
    page.table("Ten times the job", header, rows, _GROWTH_NOTE)


def _study(scratch, problem, sizes, runs, cores):
    """A `vrmc run` of plain Monte Carlo, whose answer is its sorted estimates."""
    folder = Path(tempfile.mkdtemp(dir=scratch))
    source = folder / "study.yaml"
    source.write_text(yaml.safe_dump(config(problem) | {"repetitions": runs, "estimators": {"smc": sizes}}))
    timing = whole_process([*VRMC, "run", source, "--quiet", "--out", folder, "--workers", len(cores)], cores)
    lines = (folder / "study" / "runs.jsonl").read_text().splitlines()
    return timing._replace(answer=sorted(json.loads(line)["estimate"] for line in lines))


def _workers(page, scale, scratch):
    def study(cores):
        return _study(
            scratch, "heston", {"steps": 64, "paths": 2.3e6 * scale}, 40 if scale == 1 else 2, cores
        )

    def estimate(cores):
        command = [
            *VRMC,
            "estimate",
            CONFIGS / "heston.yaml",
            "--method",
            "smc",
            "--json",
            "--workers",
            len(cores),
        ]
        timing = whole_process([*command, "--epsilon", 0.00205 / math.sqrt(scale)], cores)
        return timing._replace(answer=[json.loads(timing.answer)["estimate"]])

    rows = []
    for name, job in (("A study of 40 runs", study), ("One estimate by `smc`", estimate)):
        one, two = map(
            fastest,
            zip(*((job(ONE_CORE), job(TWO_CORES)) for _ in range(2 if scale == 1 else 1)), strict=True),
        )
        gain, error = one.seconds / two.seconds, statistics.fmean(two.answer) - reference("heston")
        same = "yes" if one.answer == two.answer else WRONG
        rows.append([name, one.seconds, two.seconds, gain, same, error])
    header = ["Job", "One worker", "Two workers", "Gain", "Same numbers", "Error"]
    page.table(
        "Two workers",
        header,
        rows,
        "Seconds for the whole process on `heston`, start-up included; the better of two, taken in turns.",
    )
