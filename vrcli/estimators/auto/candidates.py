"""The candidates are the schemes that suit a problem's equations, in the order in which they get a pilot."""

from collections.abc import Iterator
from dataclasses import dataclass

from vrcli.errors import ConfigError
from vrcli.estimators.smoothing_option import smoothed_dynamics
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.schemes import SCHEMES
from vrcli.schemes.selection import Candidate, candidate_schemes
from vrcli.simulation.dynamics import Dynamics
from vrcli.smoothing import smoothed_for_speed
from vrcli.smoothing.kinds import REASONS


@dataclass(frozen=True)
class Candidates:
    """Iterating derives the dynamics of each scheme in turn, and passes over one that proves not to fit."""

    problem: Problem
    schemes: tuple[Candidate, ...]
    bridge: bool
    smoothing: tuple[str, ...] | None = None
    """The kinds that the user has named, or None to have them chosen."""

    def __iter__(self) -> Iterator[Dynamics]:
        refusals = []
        for scheme, _ in self.schemes:
            try:
                bridge = self.bridge and scheme.law.is_gaussian
                dynamics = smoothed_dynamics(self.problem, scheme, bridge, self.smoothing or ())
                _check(self.problem, dynamics)
            except ConfigError as refusal:
                refusals.append(refusal)
                continue
            yield smoothed_for_speed(self.problem, dynamics) if self.smoothing is None else dynamics
        if len(refusals) == len(self.schemes):
            raise refusals[0]

    def reasons_for(self, dynamics: Dynamics) -> list[str]:
        of_scheme = [reason for scheme, reason in self.schemes if scheme is dynamics.scheme and reason]
        return [*of_scheme, *(REASONS[kind] for kind in dynamics.smoothing)]


@derived
def candidates(
    problem: Problem, chosen: str | None, bridge: bool, smoothing: tuple[str, ...] | None = None
) -> Candidates:
    """Returns the scheme that the user has chosen, or else those that the structure suggests."""
    schemes = [Candidate(SCHEMES[chosen], reason="")] if chosen else candidate_schemes(problem)
    return Candidates(problem, tuple(schemes), bridge, smoothing)


@derived
def _check(problem: Problem, dynamics: Dynamics) -> None:
    dynamics.scheme.check(problem, dynamics.step)
