"""The problems as vrmc reads them, and their true values."""

import yaml
from common import CONFIGS

STEPS = 32
"""Of a path, wherever steps are timed."""

_GBM = {"parameters": {"r": 0.05, "sigma": 0.2, "K": 100}, "reference": 10.450584}
_STUDY_KEYS = ("estimators", "epsilon", "sweep", "repetitions")


def config(problem):
    """The problem's keys of a shipped config. `gbm` is pages_call at an ordinary volatility."""
    if problem == "gbm":
        return config("pages_call") | _GBM
    shipped = yaml.safe_load((CONFIGS / f"{problem}.yaml").read_text(encoding="utf-8"))
    return {key: value for key, value in shipped.items() if key not in _STUDY_KEYS}


def reference(problem):
    return float(config(problem)["reference"])
