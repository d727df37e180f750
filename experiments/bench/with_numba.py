"""One step of paper1_5d on noise that is already drawn, compiled by `numba.njit` and by vrmc.

Each factory gives a function that runs so many paths, and compiles on its first call.
"""

import functools
import math

import numba
import numpy as np

from bench.cases import STEPS, config
from bench.models import MODELS, taylor2_moves
from bench.with_numpy import draw
from vrcli.config import load_request
from vrcli.kernels import compile_kernel, empty
from vrcli.simulation.chain import Chain
from vrcli.symbolic import functions as fn

WIDTH = 512
_H = 1 / STEPS
_ROW = WIDTH + 8
_NOISE = empty(STEPS, 5, WIDTH)
_NOISE[:] = draw(np.random.default_rng(0), "three_point", _NOISE.shape)
_JIT = {"fastmath": {"contract", "arcp", "nsz"}, "error_model": "numpy"}
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, 0, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))


@numba.njit(forceinline=True, **_JIT)
def _sincos(x):
    """Only for moderate arguments, so it does less work than vrmc's."""
    quarters = np.rint(x * (2 / math.pi))
    rest = x - quarters * 1.5707963267341256 - quarters * 6.077100506506192e-11
    square, odd, even = rest * rest, 0.0, 0.0
    for coefficient in _SINE:
        odd = odd * square + coefficient
    for coefficient in _COSINE:
        even = even * square + coefficient
    odd, even, quadrant = rest + rest * square * odd, 1 + square * even, np.int64(quarters)
    sine, cosine = (even, -odd) if quadrant & 1 else (odd, even)
    return (-sine, -cosine) if quadrant & 2 else (sine, cosine)


_moves = numba.njit(forceinline=True, **_JIT)(taylor2_moves)


@numba.njit(forceinline=True, **_JIT)
def _move(x, z, h, root_h):
    sine, cosine = _sincos(x)
    own, fifth = _moves(sine, cosine, z, h, root_h)
    return x + own, fifth


@numba.njit(**_JIT)
def _step(x, z, h, root_h):
    for i in range(WIDTH):
        x[i], a = _move(x[i], z[i], h, root_h)
        x[_ROW + i], b = _move(x[_ROW + i], z[_ROW + i], h, root_h)
        x[2 * _ROW + i], c = _move(x[2 * _ROW + i], z[2 * _ROW + i], h, root_h)
        x[3 * _ROW + i], d = _move(x[3 * _ROW + i], z[3 * _ROW + i], h, root_h)
        x[4 * _ROW + i] += a + b + c + d + root_h * z[4 * _ROW + i]


@numba.njit(**_JIT)
def _advance(state, noise, h, root_h):
    for step in range(STEPS):
        _step(state, noise[step], h, root_h)


def _checked(advance, state):
    """paths → the largest difference from NumPy's step on the same noise."""
    model = MODELS["paper1_5d"]
    expected = model.state(np, WIDTH)
    for z in _NOISE:
        expected = model.step(np, expected, z, _H)

    def run(paths):
        for _ in range(paths // WIDTH):
            state[:] = 0
            advance()
        return float(abs(state[:5, :WIDTH] - np.vstack(expected[:2])).max())

    return run


def njit():
    # Numba starts up on its first function, whatever that is.
    numba.njit(lambda x: x + 1)(1)
    state, noise = empty(5 * _ROW).reshape(5, _ROW), empty(STEPS * 5 * _ROW).reshape(STEPS, 5, _ROW)
    noise[..., :WIDTH] = _NOISE
    return _checked(functools.partial(_advance, state.ravel(), noise.reshape(STEPS, -1), _H, _H**0.5), state)


def same_formulas():
    x, z, (h, root_h) = fn.internals("x", 5), fn.internals("z", 5), fn.internals("h", 2)
    own, fifth = zip(
        *(taylor2_moves(fn.sin(x[i]), fn.cos(x[i]), z[i], h, root_h) for i in range(4)), strict=True
    )
    updates = (*(x[i] + own[i] for i in range(4)), x[4] + sum(fifth) + root_h * z[4])
    kernel = functools.cache(lambda: compile_kernel(updates, (x, z), ((h, root_h),)))
    state, sizes = empty(5, WIDTH), np.array([_H, _H**0.5])
    return _checked(lambda: kernel()(state, _NOISE, sizes, out=state), state)


def from_config():
    cell = load_request(config("paper1_5d"), 1, "smc")
    chain = Chain.uniform(cell.problem, cell.estimator.dynamics(cell.problem), STEPS)
    state = chain.start(WIDTH)
    return _checked(lambda: chain.advance(state, [_NOISE]), state)
