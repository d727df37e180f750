"""Orthonormal polynomials of one step's noise: the terms of the martingale representation."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.schemes import Noise
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr, Symbol

_OUTCOMES = {
    "sign": ((-1.0, 1 / 2), (1.0, 1 / 2)),
    "three_point": ((-math.sqrt(3), 1 / 6), (0.0, 2 / 3), (math.sqrt(3), 1 / 6)),
}


@functools.cache
def hermite(degree: int, y: Symbol) -> Expr:
    """H_degree(y), of variance 1. The first three are orthonormal on three-point noise as well."""
    return sp.hermite_prob_poly(degree, y) * fn.number(1 / math.sqrt(math.factorial(degree)))


def _factors(noise: Sequence[Noise], hermite_degree: int) -> list[tuple[Symbol, int, int]]:
    """Each variable, its highest degree, and the powers of √h that one degree of it costs."""
    return [
        (y, hermite_degree if group.law == "gaussian" else len(_OUTCOMES[group.law]) - 1, 2 if k else 1)
        for k, group in enumerate(noise)
        if group.law != "exponential"
        for y in group.symbols
    ]


def count_terms(noise: Sequence[Noise], hermite_degree: int, weight: int | None = None) -> int:
    factors = _factors(noise, hermite_degree)
    if weight is None:
        return math.prod(highest + 1 for _, highest, _ in factors) - 1
    ways = [1] + [0] * weight
    for _, highest, cost in factors:
        ways = [
            sum(ways[w - k * cost] for k in range(highest + 1) if k * cost <= w) for w in range(weight + 1)
        ]
    return sum(ways) - 1


@derived
def noise_terms(noise: tuple[Noise, ...], hermite_degree: int, weight: int | None = None) -> tuple[Expr, ...]:
    """The products of Hermite polynomials other than 1: all, or those of order h^(weight/2) or larger."""
    factors = _factors(noise, hermite_degree)

    def products(first: int, left: float) -> Iterator[Expr]:
        for position in range(first, len(factors)):
            y, highest, cost = factors[position]
            for degree in range(1, int(min(highest, left / cost)) + 1):
                yield hermite(degree, y)
                yield from (
                    hermite(degree, y) * rest for rest in products(position + 1, left - degree * cost)
                )

    return tuple(products(0, math.inf if weight is None else weight))


def outcomes(noise: Sequence[Noise]) -> tuple[Array, Array]:
    """Every value that a step's discrete noise can take, one to a row, and their probabilities."""
    choices = list(itertools.product(*(_OUTCOMES[group.law] for group in noise for _ in group.symbols)))
    table = np.array(choices).reshape(len(choices), len(choices[0]), 2)
    return np.ascontiguousarray(table[..., 0]), table[..., 1].prod(axis=1)


def outcome_number(noise: Sequence[Noise]) -> Expr:
    """The row of `outcomes` that the noise took."""
    number = fn.ZERO
    for group in noise:
        values = len(_OUTCOMES[group.law])
        for y in group.symbols:
            number = number * values + (fn.sign(y) + 1) * (values - 1) / 2
    return number
