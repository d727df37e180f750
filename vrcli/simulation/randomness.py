"""A value that no noise reaches is the same on every path, so its samples can have missed nothing."""

from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import Model, Problem
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic.algebra import depends, substitute_all, variables
from vrcli.symbolic.functions import ZERO, Symbol


def random_values(problem: Problem, dynamics: Dynamics) -> NDArray[np.bool_]:
    """Returns whether each of the values can differ between paths."""
    zeros = frozenset(x for x in problem.model.parameters if problem.scope.values.get(x) == 0)
    return np.asarray(np.array(_reached(dynamics)) & _has_noise(problem.model, zeros), bool)


@derived
def _has_noise(model: Model, zeros: frozenset[Symbol]) -> bool:
    """Returns whether any noise is left where these parameters are 0."""
    if model.is_random_without_diffusion:
        return True
    with suppress(ConfigError):
        entries = (entry for row in model.diffusion for entry in row)
        return any(entry != 0 for entry in substitute_all(entries, dict.fromkeys(zeros, ZERO)))
    return True


@derived
def _reached(dynamics: Dynamics) -> tuple[bool, ...]:
    """Returns whether noise can flow into each value. A jump is taken to move the whole state."""
    random = {*dynamics.start_draws, *(x for group in dynamics.noise_symbols for x in group)}
    if dynamics.jumps:
        random.update(dynamics.state)
    rows = zip(dynamics.state, dynamics.initial, dynamics.updates, strict=True)
    # The states in `initial` stand for their values at time 0, which only a draw makes random.
    sources = {
        x: variables(initial).difference(dynamics.state) | variables(update) for x, initial, update in rows
    }
    while further := [x for x in sources.keys() - random if not random.isdisjoint(sources[x])]:
        random.update(further)
    return tuple(depends(value, random) for value in dynamics.values)
