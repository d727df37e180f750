"""Random hard problems with true values that owe nothing to vrmc.

A family is a function from a `Draw` to a config. Its ε is about the share of the true value that the like
problem in tests/cases/hard asks for.
"""

import itertools
import zlib

import numpy as np

from bench.families import boundaries, discontinuities, rare_events, stiffness, volatility
from bench.families.drawing import Draw

_SUBJECTS = [module.FAMILIES for module in (volatility, boundaries, stiffness, discontinuities, rare_events)]
# The subjects take turns, so that the first few instances are of every kind.
FAMILIES = {
    family.__name__: family for turn in itertools.zip_longest(*_SUBJECTS) for family in turn if family
}


def instance(family, seed, number):
    """Returns a config with its `reference` and `epsilon`. No other family affects it."""
    return FAMILIES[family](Draw(np.random.default_rng([seed, zlib.crc32(family.encode()), number])))


def instances(seed, count, families=FAMILIES):
    """Yields so many names and configs, from each family in turn."""
    turns = ((family, number) for number in itertools.count() for family in families)
    for family, number in itertools.islice(turns, count):
        yield f"{family}_{number}", instance(family, seed, number)
