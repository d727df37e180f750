"""Logarithmic axes with few, plain ticks. Matplotlib's own need mathtext, which is slow to start."""

import math
from collections.abc import Sequence
from typing import Literal

from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_FEWEST_TICKS, _MOST_TICKS = 3, 7


def logarithmic(axes: Axes, side: Literal["x", "y"], values: Sequence[float], ticks: bool = True) -> None:
    """Spanning the values, which are positive, and at least a factor of three."""
    low, high = math.log10(min(values, default=1)), math.log10(max(values, default=1))
    margin = max(0.06 * (high - low), (0.5 - (high - low)) / 2)
    low, high = max(low - margin, -300), min(high + margin, 300)
    axes.set(**{f"{side}lim": (10**low, 10**high)})
    axes.set(**{f"{side}scale": "log"})
    axis = axes.xaxis if side == "x" else axes.yaxis
    axis.set_minor_locator(NullLocator())
    if ticks:
        places = _round_numbers(low, high)
        plain = all(-4 <= exponent <= 4 for _, exponent in places)
        labels = [f"{m * 10.0**e:g}" if plain else power_of_ten(m, e) for m, e in places]
        axis.set_ticks([m * 10.0**e for m, e in places], labels)


def power_of_ten(mantissa: float, exponent: int) -> str:
    return raised(("" if mantissa == 1 else f"{mantissa:g}×") + f"10^{exponent}")


def raised(text: str) -> str:
    base, _, exponent = text.partition("^")
    return base + exponent.translate(_SUPERSCRIPT)


def _round_numbers(low: float, high: float) -> list[tuple[int, int]]:
    decades = range(math.floor(low), math.ceil(high) + 1)
    for mantissas in ((1,), (1, 3), (1, 2, 5), (1, 2, 3, 5, 7)):
        places = [(m, e) for e in decades for m in mantissas if low <= e + math.log10(m) <= high]
        if len(places) >= _FEWEST_TICKS:
            break
    stride = max(math.ceil(len(places) / _MOST_TICKS), 1)
    return [(m, e) for m, e in places if e % stride == 0]
