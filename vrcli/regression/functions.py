"""A basis is a tuple of expressions. This module forms such tuples, and ranks functions by complexity."""

import heapq
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from vrcli.meter import derived
from vrcli.symbolic.functions import ONE, Expr, Symbol, internals

Functions = tuple[Expr, ...]


@dataclass(frozen=True)
class Family:
    """A basis whose `functions` use the standardisation of the state, followed by that of the `indices`.

    An index is a combination of states that the payoff depends on, such as a basket or a spread. `direction`
    is the combination of Brownian motions that moves the payoff, and is empty if one motion alone does.
    """

    functions: Functions
    indices: Functions = ()
    direction: Functions = ()


def monomials(coordinates: Sequence[Expr], degree: int) -> Functions:
    """Returns every product of total degree at most `degree`, the constant first."""
    choose = itertools.combinations_with_replacement
    return tuple(sp.Mul(*factors) for k in range(degree + 1) for factors in choose(coordinates, k))


def distinct(*families: Iterable[Expr], most: int | None = None) -> Functions:
    """Joins the families in order, leaving out zeros and numerical multiples of an earlier function.

    The families are read only until there are `most` functions.
    """
    kept: dict[Expr, None] = {}
    for function in itertools.chain(*families):
        if len(kept) == most:
            break
        if function != 0:
            _, without_coefficient = function.as_coeff_Mul()
            kept[without_coefficient] = None
    return tuple(kept)


def combination(weights: Sequence[Expr], functions: Sequence[Expr]) -> Expr:
    """Returns Σ_i weights_i·functions_i."""
    return sp.Add(*(weight * function for weight, function in zip(weights, functions, strict=True)))


@derived
def linear_combinations(functions: Functions, targets: int) -> tuple[tuple[Symbol, ...], Functions]:
    """Returns symbols for a (target, function) matrix of coefficients, row by row, and each target's sum."""
    size = len(functions)
    symbols = internals("coefficient", targets * size)
    return symbols, tuple(combination(symbols[k * size : (k + 1) * size], functions) for k in range(targets))


class Ranked(NamedTuple):
    """A function with its complexity, which generalises a monomial's degree: it adds up over a product."""

    complexity: float
    function: Expr


def simplest_first(*families: Iterable[Ranked]) -> Iterator[Ranked]:
    """Merges families that are each in order of rising complexity. A tie goes to the earlier family."""
    return heapq.merge(*families, key=lambda ranked: ranked.complexity)


def products(groups: Sequence[Sequence[Ranked]], highest: float) -> Iterator[Ranked]:
    """Yields each product of at most one function from every group, by rising complexity up to `highest`.

    This is a best-first search, so a caller that stops early does not pay for the whole tensor product.
    """
    arrival = itertools.count()  # breaks ties, since expressions cannot be compared
    queue: list[tuple[float, int, int, Expr, Expr]] = [(0.0, next(arrival), 0, ONE, ONE)]
    while queue:
        complexity, _, next_group, earlier_factors, last_factor = heapq.heappop(queue)
        product = earlier_factors * last_factor
        yield Ranked(complexity, product)
        for position in range(next_group, len(groups)):
            for factor in groups[position]:
                if (total := complexity + factor.complexity) <= highest:
                    heapq.heappush(queue, (total, next(arrival), position + 1, product, factor.function))
