"""The problems as vrmc reads them, and their true values."""

from common import problem_of

STEPS = 32
"""Of a path, wherever steps are timed."""

_GBM = {"parameters": {"r": 0.05, "sigma": 0.2, "K": 100}, "reference": 10.450584}


def config(problem):
    """The problem's keys of a shipped config. `gbm` is pages_call at an ordinary volatility."""
    return problem_of("pages_call") | _GBM if problem == "gbm" else problem_of(problem)


def reference(problem):
    return float(config(problem)["reference"])
