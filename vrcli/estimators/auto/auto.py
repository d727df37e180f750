from dataclasses import replace

from vrcli.errors import RunError
from vrcli.estimators.auto.pilot import Pilot, grow
from vrcli.estimators.auto.plan import DEPTHS, Plan, cheapest_plan
from vrcli.estimators.auto.schemes import contenders, sound
from vrcli.estimators.auto.trials import Race
from vrcli.estimators.base import Estimator, SamplingName, SchemeName
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.multilevel.doubts import doubts
from vrcli.estimators.pilots import refining, revealing_paths, stable_steps
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.tighten import tighten
from vrcli.meter import Meter
from vrcli.problem import Problem
from vrcli.schemes import SCHEMES
from vrcli.simulation.dynamics import Dynamics, discretise
from vrcli.simulation.sampling import SAMPLINGS

# A further scheme is tried only if the run would cost this many times as much as the pilots so far.
_WORTH_ANOTHER_SCHEME = 6
_WORTH_MOVING = 0.7
_FIRST_PILOT_SHARE, _PILOT_SHARE = 0.06, 0.3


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
        pilot, *others = self._pilots(run.phase("pilot"), names, refinement)
        for other in others if pilot.plan.cost else ():
            ratio = other.plan.cost / pilot.plan.cost
            reasons.append(f"{other.levels.dynamics.scheme.name} was forecast to cost {ratio:,.1f}× as much.")
        plan, race = self._settled(run.phase("trial"), pilot)
        winner, dynamics = race.best.tally, pilot.levels.dynamics
        levels = plan.levels(run, SAMPLINGS[self.sampling] if self.sampling else pilot.levels.sampling)
        levels.tallies.append(levels.sample(0, winner.sampler, winner.sampling))
        result = levels.converge(lambda _: DEPTHS, levels.deepen)
        settings = {"scheme": dynamics.scheme.name, **result.settings, **race.best.settings}
        if run.problem.model.has_extrema:
            settings["bridge"] = bool(dynamics.bridged)
        details = {"reason": [*reasons, *race.verdict(), *_grids(result)], **result.details}
        return replace(
            result, settings=settings, details=details, warnings=(*result.warnings, *doubts(levels))
        )

    def _pilots(self, run: Run, names: list[str], refinement: int) -> list[Pilot]:
        """One for each scheme that is worth it, the most promising first."""
        meter, paths = Meter(), 0
        pilots: list[Pilot] = []
        for name in names:
            if pilots and pilots[0].plan.cost < _WORTH_ANOTHER_SCHEME * meter.cost:
                break
            try:
                if dynamics := sound(run.problem, name, self.bridge):
                    steps = refinement * stable_steps(run, dynamics)
                    paths = paths or revealing_paths(run, dynamics, steps)
                    pilots.append(Pilot(run.phase(name), dynamics, steps, paths))
            except RunError:
                if not pilots:
                    raise
        grow(pilots, _FIRST_PILOT_SHARE)
        return pilots

    def _settled(self, run: Run, pilot: Pilot) -> tuple[Plan, Race]:
        """The race comes early, since a cheaper base changes both the plan and what the pilot may spend."""
        sampling = SAMPLINGS[self.sampling] if self.sampling else None
        race = Race(run, pilot.plan).held(sampling)
        raced = {race.plan.first}
        while True:
            pilot.replan(race.gain)
            grow([pilot], _PILOT_SHARE)
            staying = cheapest_plan(pilot.levels, race.gain, race.plan.first)
            if pilot.plan.cost >= _WORTH_MOVING * staying.cost or pilot.plan.first in raced:
                return staying, race
            raced.add(pilot.plan.first)
            race = race.rerun(pilot.plan)


def _grids(result: Estimate) -> list[str]:
    levels = result.details["levels"]
    if len(levels) == 1:
        return [f"The pilot's refinements put the bias of {levels[0]['steps']:,} steps under ε/2."] * bool(
            result.bias
        )
    first, last = levels[0]["steps"], levels[-1]["steps"]
    extrapolated = " and extrapolation over the last two" if levels[-1]["weight"] != 1 else ""
    return [f"Corrections from {first:,} up to {last:,} steps{extrapolated} bring the bias under ε/2."]
