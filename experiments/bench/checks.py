"""What the checks of the error bar add to the time of a run."""

import contextlib
import time
from unittest import mock

import numpy as np
from common import CONFIGS

from bench.cases import CASES, cases, chosen, config
from bench.harness import Pinned, Task

_REPEATS = 3
# The checks are cheap if they add at most these seconds, or else are at most this share of the run.
_SHORT, _SMALL_SHARE = 0.02, 0.25

_NOTE = """\
`auto` on one core, on the shipped configs to 0.1% and on `tests/cases/hard` to their `epsilon`. Each runs \
in turn as it is, and without the checks: the far finer grid, the allowance for straddling pairs, the \
last correction's precision, the variances' limit on the order, the tail's index and the look for events \
that do not repeat. Times are CPU time on warm caches, the least of {repeats}."""


@contextlib.contextmanager
def _without_checks():
    from vrcli.adaptation import bias, straddling
    from vrcli.estimators import base
    from vrcli.rare import detection

    with (
        mock.patch.object(bias, "bias_beyond", lambda run, hierarchy, claim: np.zeros(len(claim.bias))),
        mock.patch.object(straddling, "_UNSEEN_PAIRS", 0),
        mock.patch.object(bias.BiasController, "resolve_last", lambda *_: False),
        mock.patch.object(bias.BiasController, "_highest_order", lambda *_: np.inf),
        mock.patch.object(detection, "FAR_STEPS", 0),
        mock.patch.object(base, "with_tail_warnings", lambda run, sample: sample),
        mock.patch.object(base, "warn_of_missed_firings", lambda *_: None),
    ):
        yield


def timer():
    import vrcli

    def seconds(file, epsilon):
        began = time.process_time()
        vrcli.estimate(file, epsilon, workers=1, quiet=True)
        return time.process_time() - began

    def both(file, epsilon, repeats):
        checked, unchecked = [], []
        for _ in range(repeats):
            checked.append(seconds(file, epsilon))
            with _without_checks():
                unchecked.append(seconds(file, epsilon))
        return min(checked), min(unchecked)

    return both


def measure(page, options):
    problems = {file.stem: (file, "0.1%") for file in sorted(CONFIGS.glob("*.yaml"))}
    problems |= {name: (CASES / f"{name}.yaml", float(config(name)["epsilon"])) for name in cases("hard")}
    repeats, rows, dear = 1 if options.tiny else _REPEATS, [], []
    with Pinned(PYTHONWARNINGS="ignore") as process:
        for name in ["heston"] if options.tiny else chosen(problems, options):
            checked, unchecked = process.time(Task("checks.timer"), *problems[name], repeats).answer
            added = checked - unchecked
            if added > max(_SHORT, _SMALL_SHARE * checked):
                dear.append(name)
            rows.append(page.progress([name, 1e3 * checked, 1e3 * added, f"{added / checked:.0%}"]))
    header = ["Problem", "Run, ms", "Added by the checks, ms", "Share of the run"]
    page.table("By problem", header, rows, _NOTE.format(repeats=repeats))
    page.text(
        f"The checks take over {1e3 * _SHORT:g} ms and over {_SMALL_SHARE:.0%} of the run "
        f"on {len(dear)} of {len(rows)}{': ' if dear else ''}{', '.join(dear)}."
    )
