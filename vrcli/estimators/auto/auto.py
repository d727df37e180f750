import math
from collections.abc import Iterator
from dataclasses import replace

from vrcli.errors import RunError
from vrcli.estimators.auto.ladder import DEPTHS, STDERR_SHARE, Plan, cheapest_plan, forecasts, is_affordable
from vrcli.estimators.auto.schemes import contenders, sound
from vrcli.estimators.auto.trials import Race
from vrcli.estimators.base import Estimator, SamplingName, SchemeName
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.pilots import refining, revealing_paths, stable_steps
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.tighten import tighten
from vrcli.meter import Meter
from vrcli.problem import Problem
from vrcli.schemes import SCHEMES
from vrcli.simulation.dynamics import Dynamics, discretise
from vrcli.simulation.sampling import SAMPLINGS, Sobol

# A further scheme is tried only if the run would cost this many times as much as the pilots so far.
_WORTH_ANOTHER_SCHEME = 6
_WORTH_MOVING = 0.6


@register("auto")
class Auto(Estimator):
    """Chooses scheme, extrapolation, sampling and control variate from short pilots.

    Pilots on ever finer grids forecast each scheme's cost. On the cheapest one's base grid, samplings and a
    fitted control variate race by variance × counted cost. The answer comes from fresh paths: the winner on
    the base grid, plus multilevel corrections, extrapolated once where that removes the bias sooner.
    """

    stopping = None

    scheme: SchemeName | None = None  # type: ignore[assignment]
    """Left out, it is chosen."""
    sampling: SamplingName | None = None
    """Left out, it is chosen."""
    bridge: bool = True
    """Sample running extrema between the steps."""

    def dynamics(self, problem: Problem) -> Dynamics:
        scheme = SCHEMES[self.scheme or "euler"]
        return discretise(problem.model, scheme, self.bridge and scheme.law == "gaussian")

    def left_to_choose(self, problem: Problem) -> list[str]:
        return ["epsilon"]

    def run(self, run: Run) -> Estimate:
        if run.problem.exercise:
            return tighten(run)
        names, why = ([self.scheme], "") if self.scheme else contenders(run)
        return refining(1, lambda refinement: self._attempt(run, names, refinement, [why] if why else []))

    def _attempt(self, run: Run, names: list[str], refinement: int, reasons: list[str]) -> Estimate:
        plan, *others = sorted(self._plans(run.phase("pilot"), names, refinement), key=lambda each: each.cost)
        reasons += [
            f"{other.pilot.dynamics.scheme.name} was forecast to cost {other.cost / plan.cost:,.1f}× as much."
            for other in others
            if plan.cost
        ]
        race = self._race(run.phase("trial"), plan)
        plan, winner, dynamics = race.plan, race.best, plan.pilot.dynamics
        reasons += race.verdict()

        sampling = winner.tally.sampling
        if not self.sampling and not isinstance(sampling, Sobol):
            sampling = Sobol(mirrored=sampling.mirrored)
        levels = plan.levels(run, sampling)
        levels.tallies.append(levels.sample(0, winner.tally.sampler, winner.tally.sampling))
        result = levels.converge(STDERR_SHARE * run.accuracy, lambda _: DEPTHS, levels.deepen)
        settings = {"scheme": dynamics.scheme.name, **result.settings, **winner.settings}
        if run.problem.model.has_extrema:
            settings["bridge"] = bool(dynamics.bridged)
        return replace(
            result, settings=settings, details={"reason": reasons + _grids(result), **result.details}
        )

    def _race(self, run: Run, plan: Plan) -> Race:
        """A base that has become much cheaper may be worth a finer grid, in place of corrections."""
        sampling = SAMPLINGS[self.sampling] if self.sampling else None
        race = Race(run, plan).held(sampling)
        moved = cheapest_plan(plan.pilot, race.gain)
        if moved.first > plan.first and moved.cost < _WORTH_MOVING * race.cost:
            return min(race, Race(run, moved).held(sampling), key=lambda each: each.cost)
        return race

    def _plans(self, run: Run, names: list[str], refinement: int) -> list[Plan]:
        """The pilots take turns, the one that has spent least first, until none can afford another."""
        meter, paths = Meter(), 0
        pilots: dict[str, Iterator[tuple[Plan, float]]] = {}
        latest: dict[str, tuple[Plan, float]] = {}
        waiting = names.copy()
        while True:
            cheapest = min((plan.cost for plan, _ in latest.values()), default=math.inf)
            affordable = [
                name
                for name, (plan, cost) in latest.items()
                if is_affordable(cost * min(plan.cost / cheapest if cheapest else 1, 8) ** 2, cheapest)
            ]
            if waiting and cheapest > _WORTH_ANOTHER_SCHEME * meter.cost:
                name = waiting.pop(0)
            elif affordable:
                name = min(affordable, key=lambda name: latest[name][1])
                run.report(cheapest)
            else:
                return [plan for plan, _ in latest.values()]
            try:
                if name not in pilots and (dynamics := sound(run.problem, name, self.bridge)):
                    steps = refinement * stable_steps(run, dynamics)
                    paths = paths or revealing_paths(run, dynamics, steps)
                    pilots[name] = forecasts(run.phase(name), dynamics, steps, paths)
                if name in pilots:
                    latest[name] = next(pilots[name])
            except RunError:
                latest.pop(name, None)
                if not latest:
                    raise


def _grids(result: Estimate) -> list[str]:
    levels = result.details["levels"]
    if len(levels) == 1:
        return [f"The pilot's refinements put the bias of {levels[0]['steps']:,} steps under ε/2."] * bool(
            result.bias
        )
    first, last = levels[0]["steps"], levels[-1]["steps"]
    extrapolated = " and extrapolation over the last two" if levels[-1]["weight"] != 1 else ""
    return [f"Corrections from {first:,} up to {last:,} steps{extrapolated} bring the bias under ε/2."]
