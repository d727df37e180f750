"""Numba loops that take Euler steps and test the boundary after each. They give each path's time of exit."""

import math

import numba
import numpy as np


@numba.njit(fastmath=True)
def _decision(generator, paths, step):
    times, root = np.empty(paths), math.sqrt(step)
    for path in range(paths):
        x, taken = 0.0, 0
        while abs(x) < 1:
            x += step + root * generator.standard_normal()
            taken += 1
        times[path] = taken * step
    return times


@numba.njit(fastmath=True)
def _cube_exit(generator, paths, step):
    times, root, most = np.empty(paths), math.sqrt(step), round(1 / step)
    for path in range(paths):
        x, y, z, taken = 0.0, 0.0, 0.0, 0
        while taken < most and max(abs(x), abs(y), abs(z)) < 1:
            x += root * generator.standard_normal()
            y += root * generator.standard_normal()
            z += root * generator.standard_normal()
            taken += 1
        times[path] = taken * step
    return times


def loop(name):
    compiled = {"decision": _decision, "cube_exit": _cube_exit}[name]
    generator = np.random.Generator(np.random.SFC64(1))
    compiled(generator, 1, 1.0)
    return lambda paths, step: compiled(generator, paths, step)
