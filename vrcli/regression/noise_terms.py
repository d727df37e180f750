"""A martingale increment is expanded in the orthonormal polynomials φ_k of one step's noise.

The variables of a step are independent, so each φ_k is a product of their laws' own polynomials. The *order*
of a term is the power of √h in its coefficient: the sum over its variables of degree × `law.root_steps`.

A variable in which the step is no polynomial, such as that of a Brownian bridge, is in no term. That leaves
its share of the variance in place, and every term still has mean zero.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from vrcli.errors import ConfigError
from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.schemes import Noise
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import substitute
from vrcli.symbolic.functions import ZERO, Expr, internal


class _Factor(NamedTuple):
    """A polynomial of one variable, and its order."""

    polynomial: Expr
    order: int


@derived
def _factors(noise: tuple[Noise, ...], hermite_degree: int) -> list[list[_Factor]]:
    """Returns each variable's polynomials, by rising degree."""
    by_variable = []
    for group in noise:
        if (order := group.law.root_steps) is not None:
            for y in group.symbols:
                polynomials = enumerate(group.law.polynomials(y, hermite_degree), start=1)
                by_variable.append(
                    [_Factor(polynomial, degree * order) for degree, polynomial in polynomials]
                )
    return by_variable


@derived
def noise_terms(
    noise: tuple[Noise, ...], hermite_degree: int, highest_order: int | None = None
) -> tuple[Expr, ...]:
    """Returns the φ_k other than 1, up to `highest_order` if there is one.

    A Gaussian variable has polynomials up to `hermite_degree`, and a discrete one has all of its own.
    """
    by_variable = _factors(noise, hermite_degree)

    def products(first_variable: int, order_left: float) -> Iterator[Expr]:
        for variable in range(first_variable, len(by_variable)):
            for factor in by_variable[variable]:
                if factor.order <= order_left:
                    yield factor.polynomial
                    for rest in products(variable + 1, order_left - factor.order):
                        yield factor.polynomial * rest

    return tuple(products(0, math.inf if highest_order is None else highest_order))


def count_terms(noise: Sequence[Noise], hermite_degree: int, highest_order: int | None = None) -> int:
    """Returns the number of `noise_terms` without forming them, since they may be far too many."""
    by_variable = _factors(tuple(noise), hermite_degree)
    if highest_order is None:
        return math.prod(len(factors) + 1 for factors in by_variable) - 1
    terms_of_order = [1] + [0] * highest_order
    for factors in by_variable:
        without = terms_of_order.copy()
        for factor in factors:
            for order in range(factor.order, highest_order + 1):
                terms_of_order[order] += without[order - factor.order]
    return sum(terms_of_order) - 1


@derived
def term_orders(noise: tuple[Noise, ...], terms: tuple[Expr, ...]) -> tuple[int, ...]:
    """Returns the order of each of these terms."""
    root = internal("root")
    scaled = {y: root**group.law.root_steps for group in noise if group.law.root_steps for y in group.symbols}
    return tuple(int(sp.degree(substitute(term, scaled), root)) for term in terms)


class Outcomes(NamedTuple):
    """Every value that a step's discrete noise can take, one to a row, and the probability of each."""

    values: Array
    probabilities: Array


def is_discrete(noise: Sequence[Noise]) -> bool:
    """Returns whether a step's noise takes finitely many values."""
    return all(group.law.outcomes for group in noise)


def count_outcomes(noise: Sequence[Noise]) -> int:
    """Returns the number of `outcomes` without forming them."""
    _require_discrete(noise)
    return int(math.prod(len(group.law.outcomes) ** len(group.symbols) for group in noise))


def outcomes(noise: Sequence[Noise]) -> Outcomes:
    """Enumerates a step's noise, with the last variable changing fastest."""
    _require_discrete(noise)
    rows = list(itertools.product(*(group.law.outcomes for group in noise for _ in group.symbols)))
    return Outcomes(
        values=np.array([[outcome.value for outcome in row] for row in rows], float),
        probabilities=np.array([math.prod(outcome.probability for outcome in row) for row in rows], float),
    )


def outcome_number(noise: Sequence[Noise]) -> Expr:
    """Returns an expression for the row of `outcomes` that the noise has taken."""
    _require_discrete(noise)
    number = ZERO
    for group in noise:
        neighbours = itertools.pairwise(group.law.outcomes)
        midpoints = [fn.number((lower.value + higher.value) / 2) for lower, higher in neighbours]
        for y in group.symbols:
            digit = sp.Add(*(fn.less(midpoint, y) for midpoint in midpoints))
            number = number * len(group.law.outcomes) + digit
    return number


def _require_discrete(noise: Sequence[Noise]) -> None:
    for group in noise:
        if not group.law.outcomes:
            cause = f"the values of this problem's {group.law} noise cannot be enumerated"
            raise ConfigError(cause, "Use the method trcv.")
