"""A strip of 50 Heston calls from one sample, against the slowest of them alone."""

import math

from common import WRONG

from bench import answers
from bench.cases import config
from bench.harness import Pinned
from bench.runs import repeat

_STRIKES = range(76, 126)
_EPSILON, _SEEDS = 0.001, 5

_NOTE = """\
`auto` on the model of `configs/heston.yaml`, with every price to an RMSE of {epsilon:g}. Seconds are the \
median CPU time on one core, pilots included. Every seventh strike is also priced alone. The true values \
are Fourier integrals."""


def _problems(strikes, epsilon):
    """Returns the strip's config, and that of each strike alone."""
    model = config("heston") | {"epsilon": epsilon}
    sde, named = model["sde"], model["parameters"]
    terms = (
        sde["initial"]["v"],
        named["kappa"],
        named["theta"],
        named["xi"],
        sde["correlation"],
        sde["horizon"],
    )
    growth, cumulant = math.exp(named["r"] * sde["horizon"]), answers.heston_cumulants(*terms)
    prices = {k: answers.fourier_call(cumulant, sde["initial"]["S"] * growth, k) / growth for k in strikes}
    strip = model | {
        "parameters": named | {"strikes": list(strikes)},
        "payoff": {"call[i]": f"max(S - strikes[i], 0) for i in 1..{len(strikes)}"},
        "reference": {f"call[{i}]": price for i, price in enumerate(prices.values(), 1)},
    }
    return strip, {k: model | {"parameters": named | {"K": k}, "reference": prices[k]} for k in strikes}


def measure(page, options):
    strikes, epsilon = (_STRIKES[::49], 0.1) if options.tiny else (_STRIKES, _EPSILON)
    seeds = 2 if options.tiny else options.seeds or _SEEDS
    strip, alone = _problems(strikes, epsilon)
    problems = {f"Strike {k}": alone[k] for k in strikes[::7]}
    problems[f"Strikes {_STRIKES[0]} to {_STRIKES[-1]}"] = strip
    rows, series = [], []
    with Pinned() as process:
        for name, source in problems.items():
            runs = repeat(process, source, range(seeds), options.limit or 60, seconds=options.seconds or 8)
            errors = [len(runs.answered), WRONG if runs.is_wrong else runs.rmse, runs.coverage]
            rows.append(page.progress([name, runs.median_seconds, *errors, runs.choice, runs.remark]))
            series.append(runs)
    header = ["Priced", "Seconds", "Seeds", "RMSE/ε", "Covered", "Usual choice", "Remark"]
    page.table("Time", header, rows, _NOTE.format(epsilon=epsilon))
    if not any(runs.failure for runs in series):
        *singles, together = (runs.median_seconds for runs in series)
        page.text(f"The strip takes {together / max(singles):.2f} times as long as the slowest strike alone.")
