"""vrmc's derivatives and plans, in one process."""

import contextlib
import io
import re
import time
import warnings
from typing import NamedTuple

from common import ROOT

import vrcli
from vrcli.meter import Meter


class Gradient(NamedTuple):
    """The lists are by derivative, and relative to its true value. `seconds` leave out compilation."""

    seconds: float
    errors: list
    half_widths: list
    covered: list
    warning: str


def _solve(source, seed):
    model = vrcli.load(source, set={"seed": seed})
    wall, cpu = time.perf_counter(), time.process_time()
    answer = model.estimate(source["epsilon"], workers=1, quiet=True)
    # The answer's own seconds are wall time.
    seconds = answer.seconds * (time.process_time() - cpu) / (time.perf_counter() - wall)
    known = source.get("x-gradient", {}) if source.get("wrt") else {}
    pairs = [(answer.gradient[name], value) for name, value in known.items()]
    return Gradient(
        seconds,
        errors=[each.estimate / value - 1 for each, value in pairs],
        half_widths=[(each.high - each.low) / 2 / abs(value) for each, value in pairs],
        covered=[bool(each.low <= value <= each.high) for each, value in pairs],
        warning=next(iter(answer.warnings), ""),
    )


def solver():
    return _solve


def calibration():
    """Runs the manual's example, and gives the fitted values and the largest misfit."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "python.md").read_text("utf-8"), re.S)
    (code,) = (block for block in blocks if "least_squares" in block)

    def run():
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            exec(code, names := {})
        return dict(zip(names["names"], names["fit"].x.tolist(), strict=True)), abs(names["fit"].fun).max()

    return run


def overhead():
    """Gives the least time of a plan's run, and of its samples alone on samplers that are ready."""

    def run(source, values, repetitions):
        plan = vrcli.load(source).plan("1%", wrt=[], workers=1, quiet=True)
        tallies = plan._choices._tallies

        def timed(work, *arguments):
            meter = Meter()
            work(*arguments)
            return meter.seconds

        def samples():
            for tally in tallies:
                tally.repeated(tally.sampler)

        # Each run has values of its own, so that nothing is remembered from the one before.
        moved = ({name: x * (1 + 1e-6 * k) for name, x in values.items()} for k in range(repetitions))
        whole, alone = zip(*((timed(plan.run, each), timed(samples)) for each in moved), strict=True)
        return min(whole), min(alone), len(tallies)

    return run
