"""The shipped problems, written by hand as a peer's user would. `xp` is numpy or jax.numpy.

A state is a tuple of arrays with the path last, and `z` is a (Brownian motion, path) array of unit variance.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

BASKET_CORRELATION = 0.4 + 0.6 * np.eye(10)
BASKET_FACTOR = np.linalg.cholesky(BASKET_CORRELATION)


class Model(NamedTuple):
    start: tuple
    noises: int
    step: Callable
    payoff: Callable
    law: str = "gaussian"

    def state(self, xp, paths):
        return tuple(xp.asarray(np.multiply.outer(value, np.ones(paths))) for value in self.start)


def call(xp, price, strike, discount):
    return math.exp(-discount) * xp.maximum(price - strike, 0)


def gbm_step(xp, state, z, h):
    return (state[0] * (1 + 0.05 * h + 0.2 * h**0.5 * z[0]),)


def basket_step(xp, state, z, h):
    return (state[0] * (1 + 0.03 * h + (0.3 * h**0.5 * BASKET_FACTOR) @ z),)


def basket_payoff(xp, state):
    return call(xp, xp.prod(state[0], axis=0) ** 0.1, 100, 0.03)


def heston_step(xp, state, z, h, in_logs=False):
    price, variance = state
    seen = xp.maximum(variance, 0)
    root = xp.sqrt(h * seen)
    gain, shock = root * z[0], -0.125 * z[0] + 0.25 * 0.75**0.5 * z[1]
    price = price + gain + h / 2 * (0.1 - seen) if in_logs else price * (1 + 0.05 * h + gain)
    return price, variance + 5 * h * (0.04 - seen) + root * shock


def taylor2_moves(s, c, z, h, root_h):
    """What one of the first four coordinates, of sine s and cosine c, adds to itself and to the fifth."""
    c2 = c * c
    c2h, sc, squared = c2 * h, s * c, z * z * h
    scaled = z * root_h
    own = c2 * (scaled * (1 + c2h * (3 - 4 * c2)) + sc * (c2h * (6 * h * c2 - 3 * h) - squared))
    fifth = c * (
        scaled * (1 + c2h * (1 - 1.5 * c2)) + sc * (c2h * (1.875 * h * c2 - 0.75 * h) - 0.5 * squared)
    )
    return own, fifth


def taylor2_step(xp, state, z, h):
    """The second-order weak step of paper1_5d, simplified by hand.

    The state carries its sines and cosines, or XLA would compute them again for each use.
    """
    first, fifth, sines, cosines = state
    own, shared = taylor2_moves(sines, cosines, z[:4], h, h**0.5)
    first = first + own
    return first, fifth + shared.sum(axis=0) + h**0.5 * z[4], xp.sin(first), xp.cos(first)


def five_start(x):
    return np.full(4, x), x, np.full(4, math.sin(x)), np.full(4, math.cos(x))


def five_payoff(xp, state):
    first, fifth = state[:2]
    return xp.cos(first.sum(axis=0) + fifth) - 20 * xp.sin(first).sum(axis=0)


def _first_call(xp, state):
    return call(xp, state[0], 100, 0.05)


MODELS = {
    "paper1_5d": Model(five_start(0.0), 5, taylor2_step, five_payoff, "three_point"),
    "shifted_5d": Model(five_start(0.3), 5, taylor2_step, five_payoff, "three_point"),
    "heston": Model((100.0, 0.04), 2, heston_step, _first_call),
    "basket": Model((np.full(10, 100.0),), 10, basket_step, basket_payoff),
    "gbm": Model((100.0,), 1, gbm_step, _first_call),
}
LOG_HESTON = Model(
    (0.0, 0.04),
    2,
    functools.partial(heston_step, in_logs=True),
    lambda xp, state: call(xp, 100 * xp.exp(state[0]), 100, 0.05),
)


def barrier_payoff(xp, end, uniform):
    """pages_barrier from log(S_T/S_0), with the maximum drawn from the Brownian bridge's law."""
    highest = (end + xp.sqrt(end * end - 2 * xp.log(uniform))) / 2
    return call(xp, 100 * xp.exp(end), 100, 0.15) * (highest <= math.log(3))


def principal_increments(steps):
    """Returns the matrix from a Brownian path's principal components to its increments, of unit variance."""
    times = np.arange(1, steps + 1)
    variances, directions = np.linalg.eigh(np.minimum.outer(times, times))
    return np.diff((directions * np.sqrt(variances))[:, ::-1], axis=0, prepend=0)


def mean_and_stderr(sums, paths):
    """From each batch's sum and sum of squares."""
    mean, square = np.sum(sums, axis=0) / paths
    return float(mean), math.sqrt((square - mean * mean) / paths)
