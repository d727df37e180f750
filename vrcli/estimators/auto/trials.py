"""The race between samplings and control variates on the base grid."""

import math
from dataclasses import dataclass, replace

from vrcli.errors import ConfigError, NonFiniteError, RunError
from vrcli.estimators.auto.plan import Plan
from vrcli.estimators.control.martingale import Controlled
from vrcli.estimators.control.refined import RefinedControlVariate
from vrcli.estimators.run import STDERR_SHARE, Run
from vrcli.simulation.chain import Chain
from vrcli.simulation.rotation import gradient_rotation, probing_paths, rotated_coordinates
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.sampling import SAMPLINGS, Sampling, Sobol
from vrcli.simulation.tally import Tally

_TRIAL_SHARE = 0.15
_TRIAL_OVERHEAD = 1e7
_FEWEST_TRAINING_PATHS, _MOST_TRAINING_PATHS = 512, 1 << 15
_MOST_TRAINING_STEPS = 64
_TRAINING_FLOATS = 1 << 24
_TRAINING_OVERHEAD = 1e9
# Fitting costs about this many times as much as simulating its training paths.
_TRAINING_FACTOR = 60
# Sobol points gain on the others as the sample grows past the trial's.
_SOBOL_HEAD_START = 1.5


@dataclass(frozen=True)
class Trial:
    name: str
    tally: Tally
    settings: dict[str, object]

    @property
    def work(self) -> float:
        """Variance × cost. A trial that has seen no variance has seen too little."""
        return float(self.tally.variance[0]) * self.tally.cost_per_path or math.inf

    @property
    def rank(self) -> float:
        return self.work / (_SOBOL_HEAD_START if isinstance(self.tally.sampling, Sobol) else 1)


class Race:
    """Each entrant is tried only if its trial costs a small share of what is left to be saved."""

    def __init__(self, run: Run, plan: Plan) -> None:
        self.run, self.plan, self.paths = run, plan, plan.pilot.first_paths
        self.chain = Chain.uniform(run.problem, plan.pilot.dynamics, plan.steps)
        self.trials: list[Trial] = []
        self.earlier: list[str] = []
        self.earlier_gain = 1.0

    def held(self, sampling: Sampling | None) -> "Race":
        self._enter(sampling or self.plan.pilot.sampling)
        if not sampling or isinstance(sampling, Sobol):
            self._try_rotation()
            self._try_widening()
        if not sampling and self._affords(self.paths * self.best.tally.cost_per_path):
            leader = self.best.tally.sampling
            self._enter(replace(leader, mirrored=not leader.mirrored))
            self._enter(SAMPLINGS["antithetic"])
        self._lengthen(fewest=1)
        self._try_control_variate(sampling)
        self._lengthen(fewest=2)
        return self

    def rerun(self, plan: Plan) -> "Race":
        """On another grid, between this winner's sampling with and without a control variate."""
        race, sampling = Race(self.run.phase("again"), plan), self.best.tally.sampling
        race._enter(sampling)
        race.earlier = self.verdict()
        race.earlier_gain = self._gain_of(next(t for t in self.trials if t.tally.sampling is sampling))
        if self.best.settings or not any(trial.settings for trial in self.trials):
            race._try_control_variate(sampling)
        return race

    @property
    def gain(self) -> float:
        """Of the best entrant over the pilot's own sampling, which the first race enters first."""
        return self._gain_of(self.best)

    def _gain_of(self, trial: Trial) -> float:
        first = self.trials[0].work
        return self.earlier_gain * (first / trial.work if max(first, trial.work) < math.inf else 1.0)

    def verdict(self) -> list[str]:
        best = self.best
        if best.work == math.inf or (self.earlier and len(self.trials) == 1):
            return self.earlier
        gain = float(self._plain_variance / best.tally.variance[0])
        grid = f"{self.chain.steps:,} step{'s' * (self.chain.steps > 1)}"
        line = f"On {grid}, {best.name} cut the variance {gain:,.{int(gain < 10)}f}×"
        others = ", ".join(f"{t.name} {t.work / best.work:,.1f}×" for t in self.trials if t is not best)
        return [*self.earlier, f"{line}; variance × cost against that: {others}." if others else f"{line}."]

    @property
    def _plain_variance(self) -> float:
        """The pilot has it, unless its samples were pairs."""
        pilot = self.plan.pilot
        if not pilot.sampling.mirrored:
            return float(pilot.tallies[-1].path_variance[1])
        return float(Tally(self.chain, Sampling(), self.run.stream).extend(self.paths).variance[0])

    @property
    def best(self) -> Trial:
        return min(self.trials, key=lambda trial: trial.rank)

    @property
    def cost(self) -> float:
        """Of the whole run, with the best entrant so far on the base grid."""
        base = math.sqrt(self.best.work) / (STDERR_SHARE * self.run.accuracy)
        return (base + self.plan.corrections) ** 2

    @property
    def _budget(self) -> float:
        return _TRIAL_SHARE * (self.cost - self.plan.corrections**2) if self.cost < math.inf else 0.0

    def _affords(self, cost: float) -> bool:
        return cost + _TRIAL_OVERHEAD < self._budget

    def _enter(self, sampling: Sampling, sampler: Sampler | None = None, **settings: object) -> None:
        name = "a fitted control variate on " * bool(sampler) + _described(sampling)
        tally = Tally(sampler or self.chain, sampling, self.run.stream.child(name))
        self.trials.append(Trial(name, tally.extend(self.paths, self.run.workers), settings))

    def _try_rotation(self) -> None:
        chain, cost = self.chain, self.best.tally.cost_per_path
        if chain.dynamics.scheme.law != "gaussian" or rotated_coordinates(chain.layout) < 2:
            return
        if self._affords((probing_paths(chain.layout) + self.paths) * cost):
            jumps = chain.problem.model.has_jump_in_payoff
            if rotation := gradient_rotation(chain, self.run.stream.child("gradient"), jumps):
                self._enter(Sobol(self.best.tally.sampling.mirrored, rotation))

    def _try_widening(self) -> None:
        """Of every entrant, not only the leader: noise from the tails can hide a rotation's worth."""
        for tally in [trial.tally for trial in reversed(self.trials)]:
            assert isinstance(tally.sampling, Sobol)
            if self._affords(tally.paths * tally.cost_per_path):
                self._enter(replace(tally.sampling, widened=True))

    def _try_control_variate(self, sampling: Sampling | None) -> None:
        """A long grid's is fitted on a coarser one, where the same work buys many more paths."""
        steps = self.chain.steps
        while steps > max(_MOST_TRAINING_STEPS, self.plan.pilot.coarsest):
            steps //= 2
        chain = Chain.uniform(self.run.problem, self.chain.dynamics, steps)
        affordable = (self._budget - _TRAINING_OVERHEAD) / (
            _TRAINING_FACTOR * chain.steps * chain.cost_per_step
        )
        paths = int(
            min(affordable, _TRAINING_FLOATS / (chain.floats_per_path + chain.steps * len(chain.origin)))
        )
        if chain.steps < 2 or paths < _FEWEST_TRAINING_PATHS:
            return
        method = RefinedControlVariate(
            scheme=chain.dynamics.scheme.name,
            bridge=bool(chain.dynamics.bridged),
            training_paths=min(paths, _MOST_TRAINING_PATHS) // 256 * 256,
        )
        try:
            method.check(chain.problem, self.run.accuracy)
            prepared = method.prepare(self.run.phase("fit"), chain)
            assert isinstance(prepared.sampler, Controlled)
            sampler = prepared.sampler.on_finer(self.chain)
            for each in [sampling] if sampling else [self.best.tally.sampling, SAMPLINGS["random"]]:
                self._enter(each, sampler, control_variate="refined_cv", **prepared.settings)
        except NonFiniteError:
            raise
        except (ConfigError, RunError):
            return  # too large a fit; the other entrants need none

    def _lengthen(self, fewest: int) -> None:
        """Sobol points are best judged near the size they will run at, so the close ones run on."""
        while True:
            close = [trial.tally for trial in self.trials if trial.rank < 8 * self.best.rank]
            if len(close) < fewest or not self._affords(16 * sum(t.paths * t.cost_per_path for t in close)):
                return
            for tally in close:
                tally.extend(4 * tally.paths, self.run.workers)


def _described(sampling: Sampling) -> str:
    if not isinstance(sampling, Sobol):
        return "antithetic pairs" if sampling.mirrored else "random paths"
    kinds = {"antithetic": sampling.mirrored, "rotated": sampling.rotation, "widened": sampling.widened}
    return " ".join([*(kind for kind, used in kinds.items() if used), "Sobol points"])
