"""The tables of `vrmc convergence`, the same for the terminal and for LaTeX."""

import math
from collections.abc import Callable

from vrcli.convergence.levels import Level
from vrcli.convergence.orders import Order
from vrcli.convergence.results import Convergence, SchemeResult
from vrcli.report.tables import Table
from vrcli.report.wording import MISSING, count, figures, printable, to_error


def tables(convergence: Convergence) -> dict[str, Table]:
    """Returns each table by the stem of its file."""
    return {"convergence_levels": _levels(convergence), "convergence_orders": _orders(convergence)}


def order_text(order: Order) -> str:
    """The margin is rounded up, so that it is never 0."""
    if order.order is None:
        return MISSING
    return f"{order.order:z.2f} ± {math.ceil(100 * order.margin) / 100:.2f}"


def _levels(convergence: Convergence) -> Table:
    lines = [(each.name, k, level) for each in convergence.schemes for k, level in enumerate(each.levels)]

    def column(text: Callable[[Level], str]) -> list[str]:
        return [text(level) for _, _, level in lines]

    keys = {"level": [str(k) for _, k, _ in lines], "steps": column(lambda level: count(level.steps))}
    values = {
        "paths": column(lambda level: count(level.paths)),
        "value": column(lambda level: to_error(*level.value)),
        "mean": column(lambda level: figures(level.correction.mean)),
        "stderr": column(lambda level: figures(level.correction.stderr, 2)),
        "variance": column(lambda level: figures(level.variance)),
        "kurtosis": column(lambda level: figures(level.kurtosis, 2)),
        "check": column(lambda level: MISSING if level.consistency is None else f"{level.consistency:.2f}"),
        "strong": column(lambda level: figures(level.distance and level.distance.mean)),
        "cost": column(lambda level: figures(level.cost, 2)),
    }
    notes = [
        "Mean, variance and kurtosis are of the correction: the value less that of the level before. "
        "The consistency check fails above 1. Strong is the mean distance between the two grids' last "
        "states. Cost is per path."
    ]
    title = f"Levels of {printable(convergence.output)}" if convergence.output != "value" else "Levels"
    return Table(title, [name for name, _, _ in lines], keys, values, notes, heading="scheme")


def _orders(convergence: Convergence) -> Table:
    def column(text: Callable[[SchemeResult], str]) -> list[str]:
        return [text(scheme) for scheme in convergence.schemes]

    values = {
        "weak, α": column(lambda each: order_text(each.weak)),
        "expected": column(lambda each: f"{each.expected:g}" if each.expected < math.inf else "exact"),
        "strong": column(lambda each: order_text(each.strong)),
        "variance, β": column(lambda each: order_text(each.variance)),
        "cost, γ": column(lambda each: f"{each.cost_rate:.2f}"),
    }
    notes = [
        "Orders are the limits that the rates are heading for, with 95% intervals. "
        "A lower order that takes over beyond the finest level cannot be seen."
    ]
    for scheme in convergence.schemes:
        for kind, order in (("weak", scheme.weak), ("strong", scheme.strong)):
            if order.order is None:
                notes.append(f"No {kind} order for {scheme.name}: {order.note}.")
            elif order.note:
                notes.append(f"The {kind} order of {scheme.name} is unsure: {order.note}.")
    return Table("Orders", column(lambda each: each.name), {}, values, notes, heading="scheme")
