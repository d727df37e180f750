"""This module reads the correlation of the Brownian motions, checks it and factorises it.

The model holds the matrix and its factor as 0, 1 and one hidden parameter for each other distinct entry.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vrcli.errors import ConfigError
from vrcli.problem.names import is_derived
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, evaluate
from vrcli.symbolic.functions import Expr, Symbol, internal
from vrcli.symbolic.scope import Entry, Scope

Matrix = NDArray[np.float64]

# Entries this close count as equal, and an eigenvalue or a pivot this small as zero.
_ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Pattern:
    """A pattern says which entries of a matrix are 0, 1 or equal: entry (i, j) is `symbols[labels[i, j]]`."""

    symbols: tuple[Expr, ...]
    labels: NDArray[np.intp]

    @classmethod
    def of(cls, name: str, matrix: Matrix) -> "Pattern":
        known = {0.0: 0, 1.0: 1}
        labels = [known.setdefault(entry, len(known)) for entry in matrix.ravel().tolist()]
        symbols = (fn.ZERO, fn.ONE, *(internal(name, label) for label in range(2, len(known))))
        return cls(symbols, np.array(labels, np.intp).reshape(matrix.shape))

    @property
    def rows(self) -> tuple[tuple[Expr, ...], ...]:
        return tuple(tuple(self.symbols[label] for label in row) for row in self.labels.tolist())

    def fits(self, matrix: Matrix) -> bool:
        if matrix.shape != self.labels.shape:
            return False
        return bool((abs(self._by_label(matrix)[self.labels] - matrix) <= _ROUNDING).all())

    def values(self, matrix: Matrix) -> dict[Symbol, float]:
        """Returns the value of each hidden parameter, for a matrix that fits."""
        return dict(zip(self.symbols[2:], self._by_label(matrix)[2:].tolist(), strict=True))

    def _by_label(self, matrix: Matrix) -> Matrix:
        values = np.zeros(len(self.symbols))
        values[self.labels] = matrix
        values[:2] = 0, 1
        return values


@dataclass(frozen=True, eq=False)
class Correlation:
    """Entry (i, j) of the correlation is `entries[labels[i, j]]`, a number or an expression of parameters.

    A generic correlation is one with a free parameter. Its factor is a full lower triangle, wherever the
    zeros that were written do not rule an entry out, so that it has the same pattern at every value.
    """

    entries: tuple[Entry, ...]
    labels: NDArray[np.intp]
    is_generic: bool
    pattern: Pattern
    factor_pattern: Pattern

    @property
    def formulas(self) -> tuple[Expr, ...]:
        """The entries that are expressions of parameters."""
        return tuple(filter(is_derived, self.entries))

    def matrix(self, values: Mapping[Symbol, float]) -> Matrix:
        return _matrix(self.entries, self.labels, values)

    def hidden_values(self, values: Mapping[Symbol, float]) -> dict[Symbol, float] | None:
        """Returns the values of the hidden parameters, or None if the matrices no longer fit the patterns."""
        matrix = self.matrix(values)
        _require_valid(matrix, is_uniform=len(self.entries) <= 2)
        factor = _triangular(matrix) if self.is_generic else factorise(matrix)
        if not self.pattern.fits(matrix) or not self.factor_pattern.fits(factor):
            return None
        return self.factor_pattern.values(factor) | self.pattern.values(matrix)

    def slopes(self, values: Mapping[Symbol, float], parameter: Symbol) -> dict[Symbol, float]:
        """Returns the partial derivative of each hidden parameter with respect to one that the entries use.

        From C = LLᵀ follows dL = L·Φ(L⁻¹ dC L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal.
        """
        slopes = [derivative(entry, parameter) if is_derived(entry) else 0.0 for entry in self.entries]
        change, factor = _matrix(slopes, self.labels, values), _triangular(self.matrix(values))
        if not self.is_generic:
            raise ConfigError(f"the correlation was not built with '{parameter}' free")
        if not factor.diagonal().all():
            raise ConfigError(f"a singular correlation's factor has no derivative in '{parameter}'")
        whitened = np.linalg.solve(factor, np.linalg.solve(factor, change).T)
        factor_change = factor @ (np.tril(whitened) - np.diag(whitened.diagonal()) / 2)
        return self.factor_pattern.values(factor_change) | self.pattern.values(change)


def read_correlation(given: Any, drivers: Sequence[str], scope: Scope) -> Correlation:
    entries, labels = _entries(0.0 if given is None else scope.entries(given), drivers, scope)
    matrix = _matrix(entries, labels, scope.values)
    _require_valid(matrix, is_uniform=len(entries) <= 2)
    is_generic = any(is_derived(entry) and depends(entry, scope.free) for entry in entries)
    if is_generic:
        matrix = _generic_example(entries, labels)
    patterns = Pattern.of("correlation", matrix), Pattern.of("factor", factorise(matrix))
    return Correlation(entries, labels, is_generic, *patterns)


def _entries(given: Any, drivers: Sequence[str], scope: Scope) -> tuple[tuple[Entry, ...], NDArray[np.intp]]:
    """Returns the distinct entries, and the position among them of each entry of the matrix."""
    size = len(drivers)
    if not isinstance(given, list):
        # One dW in every equation is a slip, but dW[i] for i in 1..d may well be tried with d = 1.
        if scope.value(given) != 0 and size < 2 and not "".join(drivers).endswith("]"):
            fix = "If the equations have different noises, name them apart: dW1, dW2. If not, leave it out."
            raise ConfigError("a correlation needs two Brownian motions", fix)
        return (given, 1.0), np.eye(size, dtype=np.intp)
    if len(given) != size or any(not isinstance(row, list) or len(row) != size for row in given):
        fix = "Give one row for each, or one number for every pair."
        raise ConfigError(f"the correlation matrix must be {size}×{size} for {size} Brownian motions", fix)
    known: dict[Entry, int] = {}
    labels = []
    for entry in (entry for row in given for entry in row):
        value = scope.value(entry)
        labels.append(known.setdefault(entry if is_derived(entry) else value, len(known)))
    return tuple(known), np.array(labels, np.intp).reshape(size, size)


def _matrix(entries: Sequence[Entry], labels: NDArray[np.intp], values: Mapping[Symbol, float]) -> Matrix:
    numbers = [entry if isinstance(entry, float) else evaluate(entry, values) for entry in entries]
    return np.array(numbers, float)[labels]


def _generic_example(entries: Sequence[Entry], labels: NDArray[np.intp]) -> Matrix:
    """Returns a positive definite matrix with only the zeros and equal entries that were written."""
    numbers = np.random.default_rng(0).uniform(0.1, 0.9, len(entries)) / max(len(labels), 1)
    numbers[[entry == 0 for entry in entries]] = 0
    lower = np.tril(numbers[labels], -1)
    return np.asarray(lower + lower.T + np.eye(len(labels)))


def _require_valid(matrix: Matrix, is_uniform: bool) -> None:
    size = len(matrix)
    if not (abs(matrix) <= 1 + _ROUNDING).all():
        raise ConfigError("an impossible correlation", "Each entry must lie between -1 and 1.")
    if (abs(matrix - matrix.T) > _ROUNDING).any() or (abs(matrix.diagonal() - 1) > _ROUNDING).any():
        raise ConfigError("the correlation matrix must be symmetric, with ones on its diagonal")
    if size and (lowest := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        fix = f"For {size} of them it is at least {-1 / (size - 1):.4g}." if is_uniform else ""
        cause = f"an impossible correlation: it is not positive semidefinite (eigenvalue {lowest:.3g})"
        raise ConfigError(cause, fix)


def factorise(covariance: Matrix) -> Matrix:
    """Returns L with L·Lᵀ = covariance, by Cholesky's method with pivots, and as many columns as its rank."""
    rest, columns = covariance.copy(), []
    scale = np.maximum(covariance.diagonal(), np.finfo(float).tiny)
    for _ in range(len(rest)):
        unexplained = rest.diagonal() / scale
        if unexplained.max() <= _ROUNDING:
            break
        # The first acceptable pivot keeps the factor triangular, and its pattern fixed under a sweep.
        pivot = int(np.argmax(unexplained >= 1e-3 * unexplained.max()))
        columns.append(rest[pivot] / np.sqrt(rest[pivot, pivot]))
        rest -= np.outer(columns[-1], columns[-1])
        rest[pivot] = rest[:, pivot] = 0
    return np.array(columns).reshape(len(columns), len(rest)).T


def _triangular(correlation: Matrix) -> Matrix:
    """Returns Cholesky's factor without pivoting.

    A motion that the earlier ones determine gets a zero column.
    """
    rest, factor = correlation.copy(), np.zeros_like(correlation)
    for k in range(len(rest)):
        if rest[k, k] > _ROUNDING:
            factor[k:, k] = rest[k:, k] / np.sqrt(rest[k, k])
            rest -= np.outer(factor[:, k], factor[:, k])
    return factor
