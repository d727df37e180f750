"""The problems as vrmc reads them, and their true values."""

import yaml
from common import ROOT, problem_of

CASES = ROOT / "tests" / "cases"
STEPS = 32
"""Of a path, wherever steps are timed."""

_GBM = {"parameters": {"r": 0.05, "sigma": 0.2, "K": 100}, "reference": 10.450584}


def config(problem):
    """Returns the problem's keys of a shipped config, or a case such as `hard/sabr` with its ε.

    `gbm` is pages_call at an ordinary volatility.
    """
    if "/" in problem:
        return yaml.safe_load((CASES / f"{problem}.yaml").read_text(encoding="utf-8"))
    return problem_of("pages_call") | _GBM if problem == "gbm" else problem_of(problem)


def cases(folder):
    return sorted(f"{folder}/{file.stem}" for file in (CASES / folder).glob("*.yaml"))


def reference(problem):
    return float(config(problem)["reference"])
