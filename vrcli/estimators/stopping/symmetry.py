"""States that can trade places without changing the problem, and the kernel that puts them in order.

The value of such a problem depends on the ordered states alone, and they form a Markov chain of their own.
"""

import functools
from collections.abc import Hashable, Iterator, Mapping

from vrcli.kernels import Kernel, trace_kernel
from vrcli.kernels.kernel import Position
from vrcli.kernels.vectors import Vec, select
from vrcli.meter import derived
from vrcli.problem import Model
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr, Symbol

Classes = tuple[tuple[int, ...], ...]
"""Groups of interchangeable states, by position."""


@derived
def interchangeable(model: Model, values: tuple[float, ...]) -> Classes:
    """Only what is proved, for these values of the parameters."""
    forms, classes = _Forms(dict(zip(model.parameters, values, strict=True))), list[list[int]]()
    for i in range(len(model.states)):
        if own := next((group for group in classes if _can_swap(model, forms, group[0], i)), None):
            own.append(i)
        else:
            classes.append([i])
    return tuple(tuple(group) for group in classes if len(group) > 1)


class _Forms:
    """Numbers expressions so that two get one number if they differ only in the order of their operands."""

    def __init__(self, values: Mapping[Symbol, float]) -> None:
        self.values = values
        self.numbers: dict[Hashable, int] = {}

    def reader(self, renamed: Mapping[Symbol, Symbol]) -> "functools._lru_cache_wrapper[int]":
        @functools.cache
        def number(expr: Expr) -> int:
            form: Hashable
            if expr.is_Atom:
                form = float(expr) if expr.is_Number else self.values.get(expr, renamed.get(expr, expr))
            elif isinstance(expr, fn.maximum | fn.minimum):
                form = (expr.func, frozenset(map(number, operands(expr))))
            elif isinstance(expr, fn.absolute):
                form = (expr.func, frozenset((number(expr.args[0]), number(-expr.args[0]))))
            else:
                arguments = list(map(number, expr.args))
                form = (expr.func, tuple(sorted(arguments) if expr.is_Add or expr.is_Mul else arguments))
            return self.numbers.setdefault(form, len(self.numbers))

        return number


def operands(extremum: Expr) -> list[Expr]:
    """All that a nest of maxima, or of minima, compares."""
    return [x for arg in extremum.args for x in (operands(arg) if arg.func is extremum.func else [arg])]


def _can_swap(model: Model, forms: _Forms, i: int, k: int) -> bool:
    """Whether swapping states i and k, and the Brownian motions that are their own, changes nothing."""
    plain = forms.reader({})
    swapped = forms.reader({model.states[i]: model.states[k], model.states[k]: model.states[i]})
    rewards = model.rewards.args
    if plain(model.drift[i]) != swapped(model.drift[k]) or any(plain(x) != swapped(x) for x in rewards):
        return False
    first, second = ({w for w, entry in enumerate(model.diffusion[row]) if entry != 0} for row in (i, k))
    if len(first) != len(second):
        return False
    states, motions = list(range(len(model.states))), list(range(model.drivers))
    states[i], states[k] = k, i
    for a, b in zip(sorted(first - second), sorted(second - first), strict=True):
        motions[a], motions[b] = b, a
    return all(plain(x) == swapped(model.drift[n]) for x, n in zip(model.drift, states, strict=True)) and all(
        plain(entry) == swapped(matrix[n][w])
        for matrix, order in ((model.diffusion, states), (model.correlation, motions))
        for row, n in zip(matrix, order, strict=True)
        for entry, w in zip(row, motions, strict=True)
    )


def comparisons(size: int) -> Iterator[tuple[int, int]]:
    """Batcher's odd–even merge network."""
    for run in (1 << level for level in range((size - 1).bit_length())):
        for reach in (run >> level for level in range(run.bit_length())):
            for start in range(reach % run, size - reach, 2 * reach):
                for i in range(start, min(start + reach, size - reach)):
                    if i // (2 * run) == (i + reach) // (2 * run):
                        yield i, i + reach


@derived
def ordering(classes: Classes, rows: int) -> Kernel:
    """Puts each class in falling order. It only ever swaps, so a NaN is not lost."""

    def body(_: Position, state: list[Vec]) -> list[Vec]:
        x = list(state)
        for group in classes:
            for a, b in ((group[i], group[k]) for i, k in comparisons(len(group))):
                rising = x[a] < x[b]
                x[a], x[b] = select(rising, x[b], x[a]), select(rising, x[a], x[b])
        return x

    return trace_kernel(body, [rows])
