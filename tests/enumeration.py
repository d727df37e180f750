"""Expectations without sampling, by running every path that a chain's noise can take."""

import itertools

import numpy as np

# Written out here, apart from the package's tables. Five Gauss–Hermite points are exact up to degree 9.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
LAWS = {
    "sign": ([-1.0, 1.0], [1 / 2, 1 / 2]),
    "three_point": ([-(3**0.5), 0.0, 3**0.5], [1 / 6, 2 / 3, 1 / 6]),
    "gaussian": (_NODES, _WEIGHTS / _WEIGHTS.sum()),
}


def every_path(layout):
    """Noise tiles and the paths' probabilities. The first step's noise changes slowest."""
    steps = len(layout.durations)
    laws = [LAWS[law] for _ in range(steps) for law, count in layout.groups for _ in range(count)]
    picks = np.indices([len(values) for values, _ in laws]).reshape(len(laws), -1)
    noise = np.array([np.take(values, pick) for (values, _), pick in zip(laws, picks, strict=True)])
    chances = np.prod([np.take(chance, pick) for (_, chance), pick in zip(laws, picks, strict=True)], axis=0)
    ends = list(itertools.accumulate(count for _, count in layout.groups))
    return np.split(noise.reshape(steps, ends[-1], -1), ends[:-1], axis=1), chances


def moments(sampler):
    """The exact mean and variance of a sampler's values."""
    noise, chances = every_path(sampler.layout)
    values = sampler(noise)[0]
    mean = values @ chances
    return mean, (values - mean) ** 2 @ chances
