"""These are the integrals of exponential decay at a rate k over a time h. They stay accurate as k → 0."""

from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import ONE, ZERO, Expr

# Below this |kh| a series is used. The worst relative error is then 1e-7, in `inflow_weight`.
_SMALL = fn.number(1e-3)


def end_weight(rate: Expr, time: Expr) -> Expr:
    """Returns tanh(kh/2)/k, the weight of each end in the mean integral of an Ornstein–Uhlenbeck bridge."""
    if rate == 0:
        return time / 2
    is_small, safe_rate = _guarded(rate, time)
    return fn.where(is_small, time / 2 * (1 - (rate * time) ** 2 / 12), fn.tanh(rate * time / 2) / safe_rate)


def inflow_weight(rate: Expr, time: Expr) -> Expr:
    """Returns (h − 2 tanh(kh/2)/k)/k, the weight of a constant inflow in that same mean integral."""
    if rate == 0:
        return ZERO
    is_small, safe_rate = _guarded(rate, time)
    return fn.where(is_small, rate * time**3 / 12, (time - 2 * end_weight(rate, time)) / safe_rate)


def decayed_time(rate: Expr, time: Expr) -> Expr:
    """Returns ψ = (1 − exp(−kh))/k, the integral of exp(−kt) from 0 to h."""
    if rate == 0:
        return time
    is_small, safe_rate = _guarded(rate, time)
    z = rate * time
    return fn.where(is_small, time * (1 - z / 2 * (1 - z / 3 * (1 - z / 4))), (1 - fn.exp(-z)) / safe_rate)


def _guarded(rate: Expr, time: Expr) -> tuple[Expr, Expr]:
    is_small = fn.less(fn.absolute(rate * time), _SMALL)
    return is_small, fn.where(is_small, ONE, rate)
