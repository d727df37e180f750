"""The candidates are the schemes that suit a problem's equations, in the order in which they get a pilot."""

from collections.abc import Iterator
from dataclasses import dataclass

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.schemes import SCHEMES
from vrcli.schemes.selection import Candidate, candidate_schemes
from vrcli.simulation.dynamics import Dynamics, discretise


@dataclass(frozen=True)
class Candidates:
    """Iterating derives the dynamics of each scheme in turn, and passes over one that proves not to fit."""

    problem: Problem
    schemes: tuple[Candidate, ...]
    bridge: bool

    def __iter__(self) -> Iterator[Dynamics]:
        for scheme, _ in self.schemes:
            try:
                dynamics = discretise(self.problem.model, scheme, self.bridge and scheme.law.is_gaussian)
                _check(self.problem, dynamics)
            except ConfigError:
                if len(self.schemes) == 1:
                    raise
                continue
            yield dynamics

    def reasons_for(self, dynamics: Dynamics) -> list[str]:
        return [reason for scheme, reason in self.schemes if scheme is dynamics.scheme and reason]


@derived
def candidates(problem: Problem, chosen: str | None, bridge: bool) -> Candidates:
    """Returns the scheme that the user has chosen, or else those that the structure suggests."""
    schemes = [Candidate(SCHEMES[chosen], reason="")] if chosen else candidate_schemes(problem)
    return Candidates(problem, tuple(schemes), bridge)


@derived
def _check(problem: Problem, dynamics: Dynamics) -> None:
    dynamics.scheme.check(problem, dynamics.step)
