"""Basis functions are written in standardised coordinates, z = scale·x + offset.

At each time, scale and offset give z mean 0 and variance 1 on a sample of paths, which keeps Gram matrices
well conditioned. They are run-time inputs of a kernel, so one compiled basis serves every time.
"""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from vrcli.kernels import Array
from vrcli.simulation.chain import require_finite
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr, Symbol, internal

T = TypeVar("T")

_TAIL_PROBABILITY = 0.001
"""The usual range of a coordinate leaves out this share of the sample at each end."""
_ROUNDING = 1e-12
"""A coordinate whose standard deviation is below this share of its mean is constant but for rounding."""


class Standardisation(NamedTuple, Generic[T]):
    """The map z = scale·x + offset of a coordinate, and the usual range [low, high] of z."""

    scale: T
    offset: T
    low: T
    high: T


def _symbols_of(coordinate: int) -> Standardisation[Symbol]:
    return Standardisation(*(internal(name, coordinate) for name in Standardisation._fields))


def standardisation_symbols(dimension: int) -> tuple[Symbol, ...]:
    """Returns the symbols whose values are one row of `standardisation_from`."""
    return tuple(symbol for coordinate in range(dimension) for symbol in _symbols_of(coordinate))


def standardised(coordinates: Sequence[Expr], *, clamped: bool = False) -> tuple[Expr, ...]:
    """Returns z for each coordinate.

    Clamping z to its usual range keeps high powers from growing on paths unlike any seen in training.
    """
    result = []
    for position, x in enumerate(coordinates):
        symbols = _symbols_of(position)
        z = x * symbols.scale + symbols.offset
        result.append(fn.minimum(fn.maximum(z, symbols.low), symbols.high) if clamped else z)
    return tuple(result)


def standardisation_from(sample: Array) -> Array:
    """Estimates a row of standardisations for each time of a (time, coordinate, path) sample.

    A coordinate that is the same on every path, as at time 0, is mapped to z = 0.
    """
    require_finite(sample)
    with np.errstate(over="ignore", invalid="ignore"):
        mean, deviation = sample.mean(axis=-1), sample.std(axis=-1)
    scale = np.divide(1, deviation, out=np.zeros_like(deviation), where=deviation > _ROUNDING * abs(mean))
    ordered = np.sort(sample, axis=-1)
    in_tail = int(_TAIL_PROBABILITY * sample.shape[-1])
    fields = Standardisation(
        scale=scale,
        offset=-mean * scale,
        low=(ordered[..., in_tail] - mean) * scale,
        high=(ordered[..., -1 - in_tail] - mean) * scale,
    )
    return np.stack(fields, axis=-1).reshape(len(sample), -1)


def by_field(rows: Array) -> Standardisation[Array]:
    """Splits the result of `standardisation_from` into a (time, coordinate) array for each field."""
    fields = rows.reshape(len(rows), -1, len(Standardisation._fields))
    return Standardisation(*np.moveaxis(fields, -1, 0))
