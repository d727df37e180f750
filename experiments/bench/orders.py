"""`vrmc convergence` with its default options, against the textbook orders."""

import time
from typing import NamedTuple

from common import WRONG

from vrcli.config.request import Request
from vrcli.convergence.experiment import Experiment, Sizes
from vrcli.convergence.tables import order_text
from vrcli.display.watcher import Watcher

_TOLERANCE = 0.15
_NOTE = f"""\
Each order has its 95% interval, and then the textbook's figure in brackets. One that is further than \
{_TOLERANCE} from it is marked as off. Seconds are CPU time on one core."""


class _Case(NamedTuple):
    """`strong` has the strong orders of Euler's scheme and of those with Milstein's terms."""

    equations: list[str]
    initial: dict[str, float]
    payoff: str
    strong: tuple[float, float]
    schemes: str


_ALL = "euler milstein gaussian_taylor2 weak_taylor2"
_WEAK = {"euler": 1, "milstein": 1}
CASES = {
    "growth": _Case(["dX = 1.5*X dt + 0.5*X dW"], {"X": 1}, "X", (0.5, 1), f"{_ALL} runge_kutta"),
    "call": _Case(
        ["dS = 0.05*S dt + 0.2*S dW"],
        {"S": 100},
        "max(S - 100, 0)",
        (0.5, 1),
        "euler milstein gaussian_taylor2",
    ),
    "additive": _Case(["dX = (1 - X - sin(X)) dt + dW"], {"X": 2}, "X^2", (1, 1), f"{_ALL} splitting"),
    "commutative": _Case(
        ["dX = (Y - X) dt + 0.5*X dW1", "dY = 0.5*Y dt + 0.4*Y dW2"], {"X": 2, "Y": 1}, "X*Y", (0.5, 1), _ALL
    ),
    "noncommutative": _Case(
        ["dX = 0.5*X dt + 0.5*Y dW1", "dY = -0.5*Y dt + 0.5*X dW2"],
        {"X": 1, "Y": 1},
        "X^2 + Y^2",
        (0.5, 0.5),
        f"{_ALL} splitting",
    ),
    "clark_cameron": _Case(
        ["dX = dW1", "dY = X dW2"], {"X": 0, "Y": 0}, "cos(Y)", (0.5, 0.5), f"{_ALL} splitting"
    ),
}


def _judged(order, textbook, is_tiny):
    if textbook is None:
        return "none" if order.order is None else WRONG
    if order.order is None:
        return f"not measured ({textbook})"
    is_off = abs(order.order - textbook) > _TOLERANCE
    mark = "" if is_tiny or not is_off else " off" if order.low <= textbook <= order.high else f" {WRONG}"
    return f"{order_text(order)} ({textbook}){mark}"


def measure(page, options):
    names = [name for name in CASES if name in (options.case or CASES)][: 1 if options.tiny else None]
    sizes, rows = Sizes(levels=4, paths=256) if options.tiny else Sizes(), []
    for name in names:
        case = CASES[name]
        sde = {"equations": case.equations, "initial": case.initial, "horizon": 1}
        for scheme in case.schemes.split():
            began = time.process_time()
            experiment = Experiment.of(Request({"sde": sde, "payoff": case.payoff}), [scheme], None, sizes)
            (result,) = experiment.run(None, Watcher()).schemes
            strong = None if scheme == "weak_taylor2" else case.strong[scheme != "euler"]
            pairs = ((result.weak, _WEAK.get(scheme, 2)), (result.strong, strong))
            orders = [_judged(order, textbook, options.tiny) for order, textbook in pairs]
            rows.append(page.progress([name, scheme, *orders, time.process_time() - began]))
    page.table("Orders", ["Problem", "Scheme", "Weak", "Strong", "Seconds"], rows, _NOTE)
