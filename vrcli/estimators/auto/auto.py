"""The method `auto` estimates a multilevel sum, every part of which it chooses by its forecast cost.

The sum is the mean on a coarse grid, called the base, plus corrections from each grid to its halving, up to a
grid whose bias is within ε/2. A cost is a count of operations, never a time, so a seed always gives the same
answer.

1. The schemes that suit the equations get a pilot in turn, while the run is long enough to repay one. A pilot
   measures corrections on ever finer grids. They show the bias and the variance of each level, and so
   forecast what the scheme would cost.
2. On the base grid of the cheapest scheme, samplings and a fitted control variate race: each gets a short
   trial, and the least variance × cost wins.
3. The winner samples the base afresh, and the pilot's corrections are grown, until ε is met. As they grow
   they may show that more levels are needed, or that extrapolation removes the bias sooner.
4. Paths on a far finer grid check the bias. If they contradict it, the run starts again on finer grids.

A problem with `exercise`, or one whose value rests on a rare event, skips steps 1 and 2. The loop of
step 3 is in `adaptation.multilevel`, and the estimate of the bias in `adaptation.weak_error`.
"""

from dataclasses import replace

from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.jump_counts import is_driven_by_many_jumps
from vrcli.adaptation.multilevel import MultilevelSum, depths_for
from vrcli.adaptation.pilots import first_sample_size, pilot_chain, stable_grid
from vrcli.adaptation.plan import Plan
from vrcli.adaptation.retries import on_fine_enough_grids
from vrcli.adaptation.sample import Sample
from vrcli.errors import RunError
from vrcli.estimators.auto import explanation
from vrcli.estimators.auto.base_race import BaseRace
from vrcli.estimators.auto.candidates import Candidates, candidates
from vrcli.estimators.auto.forecast import Forecast
from vrcli.estimators.auto.pilot import Pilot, advance_pilots, first_cost
from vrcli.estimators.auto.rare_events import rare_event_sample
from vrcli.estimators.base import Planning, SamplingName, SchemeName
from vrcli.estimators.features import EVENTS, RANDOM_START, SEVERAL_OUTPUTS
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.smoothing_option import Smoothing
from vrcli.meter import Meter
from vrcli.problem import Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.grid import TimeGrid
from vrcli.simulation.sampling import SAMPLINGS, Sampling, Sobol
from vrcli.smoothing import recorded, with_fitted_controls

# A further scheme gets a pilot only if the run is forecast to cost this many times the pilots so far. Its own
# pilot then adds at most a sixth.
_WORTH_ANOTHER_SCHEME = 6
# A pilot may cost these shares of the forecast run: little while schemes compete, and more once one has won,
# since its corrections then go into the answer.
_COMPETING_SHARE, _WINNING_SHARE = 0.06, 0.3
# The base moves to another grid, and is raced again, only if that cuts the forecast to this share. Forecasts
# from 32 scramblings are uncertain by about as much.
_WORTH_MOVING = 0.7


@register("auto")
class Auto(Planning):
    """Chooses scheme, extrapolation, sampling and control variate from short pilots.

    The answer is the winner of a race on a base grid, plus multilevel corrections, extrapolated once where
    that removes the bias sooner. With `exercise`, it is an upper bound, with an interval down to a lower one.
    """

    stopping = None
    supports = SEVERAL_OUTPUTS | EVENTS | {RANDOM_START}

    scheme: SchemeName | None = None  # type: ignore[assignment]
    """Left out, it is chosen."""
    sampling: SamplingName | None = None
    """Left out, it is chosen."""
    bridge: bool = True
    """Sample running extrema between the steps."""
    smoothing: Smoothing | None = None
    """Left out, it is chosen."""

    def dynamics(self, problem: Problem) -> Dynamics:
        """Returns the dynamics of the scheme that was asked for, or else of the first that will be tried."""
        return next(iter(self._candidates(problem)))

    def left_to_choose(self, problem: Problem) -> list[str]:
        return ["epsilon"]

    def _candidates(self, problem: Problem) -> Candidates:
        return candidates(problem, self.scheme, self.bridge, self.smoothing)

    @property
    def _sampling(self) -> Sampling | None:
        return SAMPLINGS[self.sampling] if self.sampling else None

    def run(self, run: Run) -> Estimate:
        if not run.problem.exercise:
            return super().run(run)
        # Imported here, as the methods for `exercise` take long to load.
        from vrcli.estimators.auto.exercise import bracket_price

        return bracket_price(run, self._candidates(run.problem), self._sampling)

    def plan(self, run: Run) -> Plan:
        if not run.problem.exercise:
            return super().plan(run)
        from vrcli.estimators.auto.exercise import plan_price

        return plan_price(self.prepared(run), self._candidates(run.problem), self._sampling)

    def sample(self, run: Run) -> Sample:
        return on_fine_enough_grids(run, self._attempt)

    def _attempt(self, run: Run, refinement: int) -> Sample:
        """Returns the sample that meets ε, from grids `refinement` times finer than the first stable ones."""
        schemes = self._candidates(run.problem)
        whole = run.on(run.problem.with_whole_paths()) if run.problem.lifetime else run
        if rare := rare_event_sample(whole, schemes, self._sampling, refinement):
            return rare
        pilot, *beaten = self._piloted(run, schemes, refinement)
        for message in pilot.run.warnings:
            run.warn(message)
        reasons = [*schemes.reasons_for(pilot.hierarchy.dynamics), *explanation.of_schemes(pilot, beaten)]
        forecast, race = self._raced(run.phase("race"), pilot)

        levels, winner = MultilevelSum(pilot.controller), race.best
        levels.start_at(forecast.first, winner.tally.sampling, winner.tally.sampler)
        while levels.finest < min(forecast.finest, pilot.controller.finest_measured):
            levels.add_level()

        def add_level() -> None:
            levels.add_level()
            # The forecast has proved too low, so the pilot may spend more, and the best base may be finer.
            pilot.revise(base_gain=race.gain)
            advance_pilots([pilot], _WINNING_SHARE)
            best = min(pilot.forecast.first, levels.finest)
            # A control variate is fitted to its grid, and cannot move.
            if best > levels.first and not winner.choice and _is_worth_moving(pilot, levels.first):
                levels.start_at(best, winner.tally.sampling)

        sample = levels.converge(lambda _: depths_for(pilot.hierarchy), add_level)

        dynamics = pilot.hierarchy.dynamics
        settings = {"scheme": dynamics.scheme.name, **recorded(dynamics), **sample.settings, **winner.choice}
        if run.problem.model.has_extrema:
            settings["bridge"] = dynamics.watches_between_steps
        reasons += [*race.verdict(), *explanation.of_levels(levels)]
        return replace(sample, settings=settings, details={"reason": reasons, **sample.details})

    def _piloted(self, run: Run, schemes: Candidates, refinement: int) -> list[Pilot]:
        """Returns a pilot for each scheme that is worth one, the cheapest scheme's first."""
        meter, paths = Meter(), 0
        pilots: list[Pilot] = []
        failures: list[RunError] = []
        for dynamics in schemes:
            try:
                coarsest = stable_grid(run, dynamics).refined(refinement)
                if pilots:
                    pilot_cost = first_cost(run, dynamics, coarsest, paths)
                    if _WORTH_ANOTHER_SCHEME * pilot_cost > _cheapest(pilots):
                        continue
                scheme_run = replace(run.phase(dynamics.scheme.name), warnings=[])
                sampling = self._sampling or _first_sampling(scheme_run, dynamics, coarsest)
                controlled = with_fitted_controls(run.problem, dynamics, sampling, scheme_run.stream)
                if controlled.step.factor_rates != dynamics.step.factor_rates:
                    # The controls that asked for a finer grid have been dropped.
                    coarsest = stable_grid(run, controlled).refined(refinement)
                paths = first_sample_size(scheme_run, controlled, coarsest)
                pilots.append(Pilot(scheme_run, controlled, coarsest, sampling, paths))
            except RunError as error:
                failures.append(error)
            if pilots and _cheapest(pilots) < _WORTH_ANOTHER_SCHEME * meter.cost:
                break
        if not pilots:
            raise failures[0]
        return advance_pilots(pilots, _COMPETING_SHARE)

    def _raced(self, run: Run, pilot: Pilot) -> tuple[Forecast, BaseRace]:
        """Returns the levels to use and the race on their base.

        The race comes before the pilot is complete, because a cheaper base changes both the best levels and
        what the pilot may spend. If the best base then moves, the race is run again there.
        """
        race = BaseRace(run, pilot)
        race.hold(self._sampling)
        raced = {race.level}
        while True:
            pilot.revise(base_gain=race.gain)
            advance_pilots([pilot], _WINNING_SHARE)
            if pilot.forecast.first in raced or not _is_worth_moving(pilot, race.level):
                return pilot.forecast_from(race.level), race
            raced.add(pilot.forecast.first)
            race = race.moved(self._sampling)


def _is_worth_moving(pilot: Pilot, base: int) -> bool:
    """Returns whether the pilot's best forecast is clearly cheaper than its best from this base level."""
    return pilot.forecast.cost < _WORTH_MOVING * pilot.forecast_from(base).cost


def _first_sampling(run: Run, dynamics: Dynamics, grid: TimeGrid) -> Sampling:
    """Returns the sampling of a pilot's corrections: Sobol points, unless they cannot gain."""
    return Sampling() if is_driven_by_many_jumps(run, pilot_chain(run, dynamics, grid)) else Sobol()


def _cheapest(pilots: list[Pilot]) -> float:
    """Returns the lowest of the forecast costs."""
    return min(pilot.forecast.cost for pilot in pilots)
