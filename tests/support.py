"""Shorthand for building problems and running estimators."""

from pathlib import Path

import yaml

from vrcli.estimators import Run
from vrcli.estimators.registry import methods
from vrcli.kernels.streams import Stream
from vrcli.problem import ProblemSpec, build_problem
from vrcli.schemes import SCHEMES
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import discretise

ROOT = Path(__file__).parent.parent
CONFIGS = ROOT / "configs"


def _shipped(name):
    return yaml.safe_load((CONFIGS / f"{name}.yaml").read_text(encoding="utf-8"))


def shipped(name, parameters=None, **keys):
    """The problem of a shipped config, with some parameters or keys changed."""
    config = {key: value for key, value in _shipped(name).items() if key in ProblemSpec.model_fields}
    return build_problem(ProblemSpec(**config | keys), parameters)


def reference(name):
    return shipped(name).scope.number(_shipped(name)["reference"])


def sde(equations, initial, payoff, horizon=1, **keys):
    """A problem from its equations. Keys of the `sde` block and of the top level are sorted out by name."""
    inner = {key: keys.pop(key) for key in ("correlation", "calculus", "nonnegative") if key in keys}
    block = {"equations": equations, "initial": initial, "horizon": horizon, **inner}
    return build_problem(ProblemSpec(sde=block, payoff=payoff, **keys))


def chain_of(problem, scheme, steps, bridge=False):
    return Chain.uniform(problem, discretise(problem.model, SCHEMES[scheme], bridge), steps)


def solve(method, problem, epsilon=None, seed=0, **options):
    """Check and run one estimator."""
    scope = problem.scope
    estimator = methods()[method].model_validate(options, context={"scope": scope})
    estimator.check(problem, epsilon)
    return estimator.execute(Run(problem, epsilon, Stream(f"test {seed}")))


def within(result, value, errors=4, slack=0.0):
    """Whether an estimate is within that many standard errors of the value."""
    return abs(result.estimate - value) <= errors * result.stderr + slack
