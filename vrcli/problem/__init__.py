"""This package holds the immutable problem: the SDE, its path state, its outputs and its dates."""

from vrcli.problem.build import build_problem
from vrcli.problem.model import HORIZON, TIME, Model
from vrcli.problem.path_state import PathState as Functional  # its released name
from vrcli.problem.problem import Problem
from vrcli.problem.spec import ProblemSpec

__all__ = ["HORIZON", "TIME", "Functional", "Model", "Problem", "ProblemSpec", "build_problem"]
