"""The immutable problem: SDE, payoff, discounting, path functionals and exercise dates."""

from vrcli.problem.build import build_problem
from vrcli.problem.model import HORIZON, TIME, Functional, Model, Problem
from vrcli.problem.spec import ProblemSpec

__all__ = ["HORIZON", "TIME", "Functional", "Model", "Problem", "ProblemSpec", "build_problem"]
