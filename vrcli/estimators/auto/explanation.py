"""These functions put into sentences what `auto` chose, and why."""

import math
from collections.abc import Sequence
from typing import Any

from vrcli.adaptation.context import FEWEST_PATHS
from vrcli.adaptation.multilevel import MultilevelSum
from vrcli.adaptation.race import Race
from vrcli.estimators.auto.pilot import Pilot
from vrcli.simulation.chain import Chain
from vrcli.simulation.sampling import Sampling


def of_schemes(winner: Pilot, beaten: Sequence[Pilot]) -> list[str]:
    if not winner.forecast.cost:
        return []
    return [
        f"{pilot.hierarchy.dynamics.scheme.name} was forecast to cost "
        f"{_times(pilot.forecast.cost / winner.forecast.cost)} as much."
        for pilot in beaten
    ]


def of_race(race: Race[Any], chain: Chain) -> list[str]:
    best, run = race.best, race.run
    variance = run.read(best.tally).variance[0]
    if race.forecast(best) == math.inf or not variance:
        return []
    plain = race.entrants[0].tally
    if plain.sampling.antithetic:
        plain = run.tally(chain, Sampling(), "plain").extend(FEWEST_PATHS)
    gain = run.read(plain).sample_variance[0] / variance
    line = f"On {counted(chain.steps, 'step')}, {best.name} cut the variance {_times(gain)}"
    others = ", ".join(
        f"{entrant.name} {_times(race.forecast(entrant) / race.forecast(best))}"
        for entrant in race.entrants
        if entrant is not best
    )
    return [f"{line}; variance × cost against that: {others}." if others else f"{line}."]


def of_levels(levels: MultilevelSum) -> list[str]:
    first, last = levels.hierarchy.steps(levels.first), levels.hierarchy.steps(levels.finest)
    if levels.controller.is_exact:
        return []
    if first == last:
        return [f"The pilot's refinements put the bias of {first:,} steps under ε/2."]
    extrapolated = " and extrapolation over the last two" if levels.depth else ""
    return [f"Corrections from {first:,} up to {last:,} steps{extrapolated} bring the bias under ε/2."]


def _times(ratio: float) -> str:
    if ratio > 1e9:
        return "over 1,000,000,000×"
    return f"{ratio:.1f}×" if ratio < 10 else f"{ratio:,.0f}×"


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
