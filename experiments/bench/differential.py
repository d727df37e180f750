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

from common import ROOT, WRONG

from bench.harness import CORES, Pinned, Task
from bench.runs import root_mean_square

sys.path.append(str(ROOT / "tests"))
from differential import generator, references, trial
from differential.language import NoReference

_JOURNAL = ROOT / "results" / "scratch" / "differential.jsonl"
# About 1,000 of these have a reference.
_PUBLISHED = f"{generator.HELD_OUT}-{generator.HELD_OUT + 1039}"
_FAILURES = ("refused", "crashed", "timed out")

_NOTE = """\
`{method}` on seeds {seeds} of `tests/differential/generator.py`, stopped after {limit:g} CPU seconds. ε \
is at least 4 times the uncertainty of the reference, and errors include that uncertainty. A problem is \
wrong if an output is over 4 ε off. A warning is false if every output is within 2 ε and covered. \
"Covered" adds the reference's own 95% error to the interval in quadrature, which says little of an \
interval that is far narrower. So coverage is also given with nothing added, where the uncertainty is \
under a tenth of the half-width."""


def runner():
    from bench.with_vrmc import Late, cpu_limit

    def run(seed, method, limit):
        problem = generator.problem(seed)
        try:
            known = references.cached(problem)
        except NoReference as reason:
            return trial.Trial(0, messages=(str(reason),), failure="no reference"), 0.0
        epsilon, began = references.epsilon(problem, known), time.process_time()
        try:
            with cpu_limit(limit):
                result = trial.tried(problem.config | {"seed": seed}, known, epsilon, method)
        except Late:
            result = trial.Trial(epsilon, failure="timed out")
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            result = trial.Trial(epsilon, messages=(f"{error!r} in {place.name}",), failure="crashed")
        return result, time.process_time() - began

    return run


def _seeds(text):
    bounds = [[int(bound) for bound in part.split("-")] for part in text.split(",")]
    return [seed for ends in bounds for seed in range(ends[0], ends[-1] + 1)]


def _version(method, limit):
    files = sorted([*(ROOT / "vrcli").rglob("*.py"), *(ROOT / "tests" / "differential").glob("*.py")])
    return (
        f"{method} {limit:g} {hashlib.sha256(b''.join(file.read_bytes() for file in files)).hexdigest()[:12]}"
    )


def _recorded(version):
    """Yields the seed, the trial and the seconds of each whole line of the journal for that version."""
    for line in _JOURNAL.read_text("utf-8").splitlines() if _JOURNAL.exists() else []:
        if line.endswith("}") and (row := json.loads(line))["version"] == version:
            outputs = tuple(trial.Output(**output) for output in row["outputs"])
            yield (
                row["seed"],
                (trial.Trial(row["epsilon"], outputs, row["messages"], row["failure"]), row["seconds"]),
            )


def _results(page, seeds, method, limit, cores):
    """Returns each seed's trial and seconds. A process that dies is replaced, and its seed has crashed."""
    version, idle = _version(method, limit), queue.SimpleQueue()
    results = dict(_recorded(version))
    for _ in cores:
        idle.put(Pinned(CORES))

    def run(seed):
        process = idle.get()
        try:
            return process.time(Task("differential.runner"), seed, method, limit).answer
        except concurrent.futures.BrokenExecutor:
            process = Pinned(CORES)
            return trial.Trial(0, messages=("the process died",), failure="crashed"), 0.0
        finally:
            idle.put(process)

    _JOURNAL.parent.mkdir(parents=True, exist_ok=True)
    missing = [seed for seed in seeds if seed not in results]
    with (
        concurrent.futures.ThreadPoolExecutor(len(cores)) as threads,
        _JOURNAL.open("a", encoding="utf-8") as file,
    ):
        for seed, (result, seconds) in zip(missing, threads.map(run, missing), strict=True):
            results[seed] = result, seconds
            row = {"seed": seed, "version": version, "verdict": result.verdict, "seconds": seconds}
            row |= result._asdict() | {"outputs": [output._asdict() for output in result.outputs]}
            print(json.dumps(row), file=file, flush=True)
            page.progress([seed, result.verdict, _worst(result), seconds])
    for _ in cores:
        idle.get().shutdown()
    return {seed: results[seed] for seed in seeds}


def _worst(result):
    return max(result.errors, key=abs, default=None)


def _share(hits):
    return f"{statistics.fmean(hits):.1%} of {len(hits):,}" if hits else None


def _summary(trials):
    verdicts = collections.Counter(result.verdict for result in trials)
    answered = [result for result in trials if not result.failure]
    outputs = [output for result in answered for output in result.outputs]

    def pooled(results):
        return root_mean_square(root_mean_square(result.errors) for result in results) if results else None

    return {
        "Problems": len(trials),
        "Wrong, with no warning": verdicts["wrong"],
        "Wrong, with a warning": verdicts["wrong, warned"],
        "RMSE/ε": pooled(answered),
        "RMSE/ε, with no warning": pooled([result for result in answered if not result.messages]),
        "Covered": _share([output.is_consistent for output in outputs]),
        "Covered, sharp references": _share([output.is_covered for output in outputs if output.is_sharp]),
        "False warnings": _share([result.verdict == "false warning" for result in answered]),
        **{failure.capitalize(): verdicts[failure] for failure in _FAILURES},
    }


def measure(page, options):
    seeds, limit = "0-1" if options.tiny else options.draws or _PUBLISHED, options.limit or 10
    results = _results(page, _seeds(seeds), options.method, limit, CORES[: options.processes])
    judged = {seed: result for seed, (result, _) in results.items() if result.failure != "no reference"}
    rows = [
        *_summary(judged.values()).items(),
        ("Left out for want of a reference", len(results) - len(judged)),
    ]
    rows.append(("Median CPU seconds, with compilation", statistics.median(s for _, s in results.values())))
    page.table(
        "Pooled", ["Measure", "Value"], rows, _NOTE.format(method=options.method, seeds=seeds, limit=limit)
    )

    tags, by_tag = {seed: generator.problem(seed).tags for seed in results}, collections.defaultdict(list)
    for seed, result in judged.items():
        for tag in tags[seed]:
            by_tag[tag].append(result)
    rows = [[tag, *_summary(trials).values()] for tag, trials in sorted(by_tag.items())]
    page.table("By tag", ["Tag", *_summary([])], rows)

    rows = [
        [
            seed,
            WRONG if result.verdict == "wrong" else result.verdict,
            _worst(result),
            seconds,
            ", ".join(tags[seed]),
            " ".join(" ".join(result.messages).split())[:160],
        ]
        for seed, (result, seconds) in results.items()
        if result.verdict != "right" or abs(_worst(result)) > trial.RIGHT_WITHIN + 1
    ]
    header = ["Seed", "Verdict", "Largest error/ε", "Seconds", "Tags", "Message"]
    page.table("Every problem with a remark, or over 3 ε off", header, sorted(rows, key=lambda row: row[1]))
