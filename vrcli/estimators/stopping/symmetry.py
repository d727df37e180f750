"""States that can trade places without changing the problem are found here, and sorted along each path.

The value of such a problem depends on the sorted states alone, and they form a Markov chain of their own. A
basis in the sorted states then needs far fewer functions.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping

from vrcli.kernels import Kernel, trace_kernel
from vrcli.kernels.kernel import Position
from vrcli.kernels.vectors import Vec, select
from vrcli.meter import derived
from vrcli.problem import Model
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr, Symbol

Classes = tuple[tuple[int, ...], ...]
"""Each class lists the positions of some interchangeable states."""


@derived
def interchangeable(model: Model, values: tuple[float, ...]) -> Classes:
    """Returns the classes of states that are proved interchangeable at these values of the parameters."""
    forms = _CanonicalForms(dict(zip(model.parameters, values, strict=True)))
    classes: list[list[int]] = []
    for i in range(len(model.states)):
        for group in classes:
            if _can_swap(model, forms, group[0], i):
                group.append(i)
                break
        else:
            classes.append([i])
    return tuple(tuple(group) for group in classes if len(group) > 1)


class _CanonicalForms:
    """Gives two expressions the same number if they differ only in the order of commuting operands."""

    def __init__(self, values: Mapping[Symbol, float]) -> None:
        self.values = values
        self.numbers: dict[Hashable, int] = {}

    def numbering(self, renamed: Mapping[Symbol, Symbol]) -> Callable[[Expr], int]:
        """Returns the function that numbers an expression after these symbols have been renamed."""

        @functools.cache
        def number(expr: Expr) -> int:
            form: Hashable
            if expr.is_Number:
                form = float(expr)
            elif expr.is_Atom:
                form = self.values.get(expr, renamed.get(expr, expr))
            elif isinstance(expr, fn.maximum | fn.minimum):
                form = (expr.func, frozenset(map(number, operands(expr))))
            elif isinstance(expr, fn.absolute):
                (argument,) = expr.args
                form = (expr.func, frozenset((number(argument), number(-argument))))
            elif expr.is_Add or expr.is_Mul:
                form = (expr.func, tuple(sorted(map(number, expr.args))))
            else:
                form = (expr.func, tuple(map(number, expr.args)))
            return self.numbers.setdefault(form, len(self.numbers))

        return number


def operands(extremum: Expr) -> list[Expr]:
    """Returns everything that a nest of maxima, or of minima, compares."""
    found = []
    for argument in extremum.args:
        found += operands(argument) if argument.func is extremum.func else [argument]
    return found


def _can_swap(model: Model, forms: _CanonicalForms, i: int, k: int) -> bool:
    """Returns whether swapping states i and k, with their own Brownian motions, changes nothing."""
    x, y = model.states[i], model.states[k]
    assignments = [assignment for event in model.events for assignment in event.assignments]
    if any(target in (x, y) for target, _ in assignments):
        return False
    if any(wall.state in (x, y) for wall in model.walls):
        return False
    if (x in model.nonnegative) != (y in model.nonnegative):
        return False
    plain, swapped = forms.numbering({}), forms.numbering({x: y, y: x})

    state_order = list(range(len(model.states)))
    state_order[i], state_order[k] = k, i
    # State i comes first, since most pairs that fail do so there.
    if any(plain(model.drift[n]) != swapped(model.drift[state_order[n]]) for n in (i, *state_order)):
        return False
    # Path state stays where it is, so whatever feeds it has to be symmetric, like the rewards.
    feeds = [*(carried.watched for carried in model.path_states), *(value for _, value in assignments)]
    if any(plain(expr) != swapped(expr) for expr in (*model.rewards.args, *feeds)):
        return False

    drive_x, drive_y = ({w for w, entry in enumerate(model.diffusion[row]) if entry != 0} for row in (i, k))
    if len(drive_x) != len(drive_y):
        return False
    motion_order = list(range(model.drivers))
    for a, b in zip(sorted(drive_x - drive_y), sorted(drive_y - drive_x), strict=True):
        motion_order[a], motion_order[b] = b, a
    for matrix, row_order in ((model.diffusion, state_order), (model.correlation, motion_order)):
        for row, n in zip(matrix, row_order, strict=True):
            if any(plain(entry) != swapped(matrix[n][w]) for entry, w in zip(row, motion_order, strict=True)):
                return False
    return True


def comparisons(size: int) -> Iterator[tuple[int, int]]:
    """Yields the pairs of positions in Batcher's odd–even merge sort, of which there are O(n log² n).

    They do not depend on the data, so one sequence of instructions sorts a whole vector of paths.
    """
    for run in (1 << level for level in range((size - 1).bit_length())):
        for distance in (run >> level for level in range(run.bit_length())):
            for start in range(distance % run, size - distance, 2 * distance):
                for i in range(start, min(start + distance, size - distance)):
                    if i // (2 * run) == (i + distance) // (2 * run):  # both are in the runs being merged
                        yield i, i + distance


@derived
def ordering(classes: Classes, rows: int) -> Kernel:
    """Returns the kernel that puts each class in falling order. It only ever swaps, so a NaN is not lost."""

    def body(_: Position, state: list[Vec]) -> list[Vec]:
        x = list(state)
        for group in classes:
            for a, b in ((group[i], group[k]) for i, k in comparisons(len(group))):
                rising = x[a] < x[b]
                x[a], x[b] = select(rising, x[b], x[a]), select(rising, x[a], x[b])
        return x

    return trace_kernel(body, [rows])
