"""Importance sampling of one increment: a law with mean θ, and its exact likelihood ratio.

A Gaussian is shifted by θ. A discrete law p(y) becomes p(y)(1 + θy), drawn by the quantile of a Gaussian.
"""

import math

from vrcli.kernels import maths
from vrcli.kernels.vectors import Vec, muladd, select

_EXTREMES = {"sign": (1.0, 1 / 2), "three_point": (math.sqrt(3), 1 / 6)}
"""The largest value of each discrete law, and its probability."""


def bounded(law: str, mean: Vec) -> Vec:
    """Every value must stay likely, or the ratio would have a heavy tail."""
    limit = 0.8 / _EXTREMES[law][0] if law in _EXTREMES else 1.0
    return select(mean > limit, limit, select(mean < -limit, -limit, select(abs(mean) < math.inf, mean, 0.0)))


def tilted(law: str, gaussian: Vec, mean: Vec) -> Vec:
    if law == "gaussian":
        return gaussian + mean
    value, chance = _EXTREMES[law]
    quantile, lowest = maths.normcdf(gaussian), muladd(mean, -chance * value, chance)
    above = value if law == "sign" else select(quantile < lowest + (1 - 2 * chance), 0.0, value)
    return select(quantile < lowest, -value, above)


def reweighted(law: str, weight: Vec, draws: list[tuple[Vec, Vec]]) -> Vec:
    """The weight times the ratio of the original law to the tilted one, over (y, θ) pairs."""
    if law == "gaussian":
        exponent = weight.like(0.0)
        for y, mean in draws:
            exponent = muladd(mean, muladd(mean, 0.5, -y), exponent)
        return weight * maths.exp(exponent)
    likelier = weight.like(1.0)
    for y, mean in draws:
        likelier = likelier * muladd(mean, y, 1.0)
    return weight / likelier
