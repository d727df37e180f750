"""A small config as text, and shorthand for reading changed copies of it."""

import pytest

from vrcli.config import load_study
from vrcli.errors import ConfigError

CLEAN = """\
description: Option à l'achat
parameters: {r: 0.05, sigma: 0.2, K: 100}
sde:
  equations:
    - dS = r*S * dt + sigma*S * dW1
    - dV = -V * dt + dW2
  initial: {S: 100, V: 0}
  horizon: 1
  correlation: -0.5
payoff: max(S - K, 0)
discount: r
reference: 10.450584
epsilon: [0.5, 0.25]
repetitions: 10
estimators:
  smc: {steps: 10, paths: 1000}
  weak: {method: smc, scheme: weak_euler, steps: 10, paths: 1000}
"""


def changed(old, new, text=CLEAN):
    assert old in text
    return text.replace(old, new)


def written(folder, content, name="study.yaml"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def refusal(source, *arguments, load=load_study, **keywords):
    with pytest.raises(ConfigError) as caught:
        load(source, *arguments, **keywords)
    return str(caught.value)


def brownian(**keys):
    """A config as a mapping."""
    sde = {"equations": ["dX = dW"], "initial": {"X": 0}, "horizon": 1}
    return {"sde": sde, "payoff": "X^2", "estimators": {"smc": {"steps": 1, "paths": 100}}} | keys
