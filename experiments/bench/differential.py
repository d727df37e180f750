"""vrmc against references that share no code with it, on the random configs of `tests/differential`.

Each result is added to results/scratch/differential.jsonl, and is used again while the code is the same.
"""

import collections
import concurrent.futures
import hashlib
import json
import queue
import statistics
import sys
import time
import traceback
from typing import NamedTuple

from common import ROOT, WRONG

from bench.harness import CORES, Pinned, Task
from bench.runs import root_mean_square

sys.path.append(str(ROOT / "tests"))
from differential import generator, references
from differential.language import NoReference
from differential.trial import RIGHT_WITHIN, Output, Trial, tried

_JOURNAL = ROOT / "results" / "scratch" / "differential.jsonl"
# About 1,000 of these have a reference. Once one of them has led to a fix, `HELD_OUT` must move on.
_PUBLISHED = f"{generator.HELD_OUT}-{generator.HELD_OUT + 1039}"
_FAILURES = ("refused", "crashed", "timed out")

_NOTE = """\
`{method}` on seeds {seeds} of `tests/differential/generator.py`, stopped after {limit:g} CPU seconds. ε \
is at least 4 times the uncertainty of the reference, and errors include that uncertainty. A problem is \
wrong if an output is over 4 ε off. A warning is false if every output is within 2 ε and covered. \
"Covered" adds the reference's own 95% error to the interval in quadrature, which says little of an \
interval that is far narrower. So coverage is also given with nothing added, where the uncertainty is \
under a tenth of the half-width."""


class Result(NamedTuple):
    """`seconds` are the CPU time of vrmc alone, with its compilation."""

    trial: Trial
    tags: tuple = ()
    seconds: float = 0.0


def runner():
    from bench.with_vrmc import Late, cpu_limit

    def run(seed, method, limit):
        problem = generator.problem(seed)
        try:
            known = references.cached(problem)
        except NoReference as reason:
            return Result(Trial(0, messages=(str(reason),), failure="no reference"), problem.tags)
        epsilon, began = references.epsilon(problem, known), time.process_time()
        try:
            with cpu_limit(limit):
                trial = tried(problem.config, known, epsilon, method)
        except Late:
            trial = Trial(epsilon, failure="timed out")
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            trial = Trial(epsilon, messages=(f"{error!r} in {place.name}",), failure="crashed")
        return Result(trial, problem.tags, time.process_time() - began)

    return run


def _seeds(text):
    bounds = [[int(bound) for bound in part.split("-")] for part in text.split(",")]
    return [seed for ends in bounds for seed in range(ends[0], ends[-1] + 1)]


def _version(method, limit):
    files = sorted([*(ROOT / "vrcli").rglob("*.py"), *(ROOT / "tests" / "differential").glob("*.py")])
    code = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return f"{method} {limit:g} {code[:12]}"


def _line(seed, version, result):
    trial = result.trial
    row = {"seed": seed, "verdict": trial.verdict, "version": version} | trial._asdict()
    row |= {"outputs": [output._asdict() for output in trial.outputs]}
    return json.dumps(row | {"tags": result.tags, "seconds": result.seconds})


def _recorded(version):
    """Yields the seed and the result of each whole line of the journal for that version."""
    for line in _JOURNAL.read_text("utf-8").splitlines() if _JOURNAL.exists() else []:
        try:
            row = json.loads(line)
        except ValueError:
            continue
        if row["version"] == version:
            outputs = tuple(Output(**output) for output in row["outputs"])
            trial = Trial(row["epsilon"], outputs, row["messages"], row["failure"])
            yield row["seed"], Result(trial, row["tags"], row["seconds"])


def _results(page, seeds, method, limit, processes):
    """Returns each seed's result. A process that dies is replaced, and its seed has crashed."""
    version, idle = _version(method, limit), queue.SimpleQueue()
    results = dict(_recorded(version))
    for _ in range(processes):
        idle.put(Pinned(CORES))

    def run(seed):
        process = idle.get()
        try:
            return process.time(Task("differential.runner"), seed, method, limit).answer
        except concurrent.futures.BrokenExecutor:
            process = Pinned(CORES)
            return Result(Trial(0, messages=("the process died",), failure="crashed"))
        finally:
            idle.put(process)

    _JOURNAL.parent.mkdir(parents=True, exist_ok=True)
    missing = [seed for seed in seeds if seed not in results]
    with concurrent.futures.ThreadPoolExecutor(processes) as threads, _JOURNAL.open("a") as journal:
        for seed, result in zip(missing, threads.map(run, missing), strict=True):
            results[seed] = result
            print(_line(seed, version, result), file=journal, flush=True)
            page.progress([seed, result.trial.verdict, _worst(result.trial), result.seconds])
    for _ in range(processes):
        idle.get().shutdown()
    return {seed: results[seed] for seed in seeds}


def _worst(trial):
    return max(trial.errors, key=abs, default=None)


def _share(hits):
    return f"{statistics.fmean(hits):.1%} of {len(hits):,}" if hits else None


def _pooled(trials):
    """Returns the RMSE over ε, with each problem weighted alike."""
    return root_mean_square(root_mean_square(trial.errors) for trial in trials) if trials else None


def _summary(results):
    verdicts = collections.Counter(result.trial.verdict for result in results)
    answered = [result.trial for result in results if not result.trial.failure]
    outputs = [output for trial in answered for output in trial.outputs]
    return {
        "Problems": len(results),
        "Wrong, with no warning": verdicts["wrong"],
        "Wrong, with a warning": verdicts["wrong, warned"],
        "RMSE/ε": _pooled(answered),
        "RMSE/ε, with no warning": _pooled([trial for trial in answered if not trial.messages]),
        "Covered": _share([output.is_consistent for output in outputs]),
        "Covered, sharp references": _share([output.is_covered for output in outputs if output.is_sharp]),
        "False warnings": _share([trial.verdict == "false warning" for trial in answered]),
        **{failure.capitalize(): verdicts[failure] for failure in _FAILURES},
        "Median seconds": statistics.median(result.seconds for result in results) if results else None,
    }


def _remark(seed, result):
    trial = result.trial
    verdict = WRONG if trial.verdict == "wrong" else trial.verdict
    message = " ".join(" ".join(trial.messages).split())[:160]
    return [seed, verdict, _worst(trial), result.seconds, ", ".join(result.tags), message]


def measure(page, options):
    seeds, limit = "0-1" if options.tiny else options.draws or _PUBLISHED, options.limit or 10
    results = _results(page, _seeds(seeds), options.method, limit, options.processes)
    judged = [result for result in results.values() if result.trial.failure != "no reference"]
    rows = [*_summary(judged).items(), ("Left out for want of a reference", len(results) - len(judged))]
    note = _NOTE.format(method=options.method, seeds=seeds, limit=limit)
    page.table("Pooled", ["Measure", "Value"], rows, note)

    tags = sorted({tag for result in judged for tag in result.tags})
    rows = [[tag, *_summary([result for result in judged if tag in result.tags]).values()] for tag in tags]
    page.table("By tag", ["Tag", *_summary([])], rows)

    rows = [
        _remark(seed, result)
        for seed, result in results.items()
        if result.trial.verdict != "right" or abs(_worst(result.trial)) > RIGHT_WITHIN
    ]
    header = ["Seed", "Verdict", "Largest error/ε", "Seconds", "Tags", "Message"]
    page.table("Every problem with a remark, or over 2 ε off", header, sorted(rows, key=lambda row: row[1]))
