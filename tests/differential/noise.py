"""The random numbers that a fine grid and a coarse one share.

The first few of a path are a Sobol point and the rest are pseudo-random. The paths form `REPLICATES`
independent groups, each with a random digital shift of its own, and the groups' scatter gives the error.
"""

import functools
import itertools

import numpy as np
from scipy import special
from scipy.stats import qmc

REPLICATES = 32
_SOBOL_DIMENSIONS = 64
_BITS = 30
# Sobol points drive each Brownian motion at this many times, and this many firings of each event.
_KNOTS, _FIRINGS = 16, 2


@functools.cache
def _sobol_points(count):
    return (qmc.Sobol(_SOBOL_DIMENSIONS, scramble=False, bits=_BITS).random(count).T * 2**_BITS).astype(int)


class Noise:
    def __init__(self, seed, paths):
        self.random, self.paths = np.random.Generator(np.random.SFC64(seed)), paths
        self._dimensions = iter(_sobol_points(paths // REPLICATES))
        self._draws = {}

    def _uniforms(self):
        points = next(self._dimensions, None)
        if points is None:
            return self.random.random(self.paths)
        shifts = self.random.integers(2**_BITS, size=(REPLICATES, 1))
        return ((points ^ shifts).ravel() + 0.5) / 2**_BITS

    def draw(self, key, firing, path):
        """Returns the uniform variable of that name in those firings of those paths, the same on any grid."""
        table = self._draws.get(key, np.empty((0, self.paths)))
        while len(table) <= np.max(firing):
            more = self._uniforms() if len(table) < _FIRINGS else self.random.random(table.shape)
            table = self._draws[key] = np.vstack([table, more])
        return table[np.asarray(firing, int), path]

    def increments(self, times, motions):
        """Yields each step's Brownian increments, as a (motion, path) array, by bridges between knots."""
        knots = np.linspace(0, len(times) - 1, _KNOTS + 1).round().astype(int)
        at, values = times[knots], np.zeros((_KNOTS + 1, motions, self.paths))

        def normals():
            return special.ndtri([self._uniforms() for _ in range(motions)]).reshape(motions, self.paths)

        values[-1] = np.sqrt(at[-1]) * normals()
        gap = _KNOTS
        while gap := gap // 2:
            for k in range(gap, _KNOTS, 2 * gap):
                before, after = at[k] - at[k - gap], at[k + gap] - at[k]
                mean = (after * values[k - gap] + before * values[k + gap]) / (before + after)
                values[k] = mean + np.sqrt(before * after / (before + after)) * normals()
        for (first, last), left in zip(itertools.pairwise(knots), np.diff(values, axis=0), strict=True):
            for start, end in itertools.pairwise(times[first : last + 1]):
                share = (end - start) / (times[last] - start)
                increment = self.random.standard_normal(left.shape)
                increment *= np.sqrt((end - start) * (1 - share))
                increment += share * left
                left -= increment
                yield increment
