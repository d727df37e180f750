"""The exact transition, where each state or its logarithm is a Brownian motion with drift."""

import math

from vrcli.errors import ConfigError
from vrcli.problem import TIME, Model
from vrcli.schemes.base import ROOT_STEP, STEP, Scheme, Step, dot, increments
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, simplified


def exact_step(model: Model, law: str) -> Step:
    noise, driven = increments(model, law)
    moving = (*model.states, TIME)
    updates, logarithmic = [], []
    for x, drift, row in zip(model.states, model.drift, model.diffusion, strict=True):
        if not any(depends(c, moving) for c in (drift, *row)):
            updates.append(x + drift * STEP + ROOT_STEP * dot(row, driven))
            continue
        growth, *volatility = (simplified(c / x) for c in (drift, *row))
        if any(depends(c, moving) for c in (growth, *volatility)):
            raise ConfigError(f"the transition law of {x} is not Gaussian in {x} or in log {x}", "Use euler.")
        loadings = {k: c for k, c in enumerate(volatility) if c != 0}
        mean = (growth - model.covariation(loadings, loadings) / 2) * STEP
        updates.append(x * fn.exp(mean + ROOT_STEP * dot(volatility, driven)))
        logarithmic.append(x)
    return Step(tuple(updates), (noise,), logarithmic=tuple(logarithmic))


EXACT = Scheme(
    "exact", "The exact transition, where it is Gaussian in x or log x", "gaussian", math.inf, exact_step
)
