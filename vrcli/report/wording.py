"""Numbers to the digits that their errors justify, and users' text with nothing active in it."""

import math
import re
from collections.abc import Callable, Iterable

from vrcli.report.slopes import Line

MISSING = "-"

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """On one line, with escapes, other control characters and changes of direction spelt out."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], " ".join(text.split()))


def shortened(text: str, length: int) -> str:
    """Cuts in the middle, since labels tend to differ at their ends."""
    text, half = printable(text), (length - 1) // 2
    return text if len(text) <= length else f"{text[:half]}…{text[-half:]}"


def figures(value: float | None, digits: int = 3) -> str:
    """That many significant digits: 0.0012, 45.6, 7890, 1.2e9."""
    if value is None:
        return MISSING
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    if -4 <= int(exponent) < max(digits, 5):
        return f"{value:.{max(digits - 1 - int(exponent), 0)}f}"
    return f"{mantissa}e{int(exponent)}"


def to_error(value: float | None, stderr: float | None) -> str:
    """Down to the second significant digit of the error."""
    if not value or not math.isfinite(value):
        return figures(value)
    if not stderr or not math.isfinite(stderr):
        return f"{value:.10g}"
    last = _exponent(float(f"{stderr:.1e}")) - 1
    digits = _exponent(value) - last + 1
    if -7 <= last <= 0 and digits <= 12:
        return f"{value:z.{-last}f}"
    return figures(value, min(max(digits, 1), 12))


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def duration(seconds: float | None) -> str:
    if seconds is None:
        return MISSING
    return f"{figures(seconds * 1e3, 2)} ms" if seconds < 0.9995 else f"{figures(seconds)} s"


def count(value: float | None) -> str:
    return f"{value:,.0f}" if value is not None and value < 1e10 else figures(value)


def accuracies(epsilons: Iterable[float | None]) -> Callable[[float | None], str]:
    """How to write the ε of a study: as powers of two if its grid is made of them."""
    grid = [epsilon for epsilon in epsilons if epsilon]
    binary = all(math.frexp(epsilon)[0] == 0.5 for epsilon in grid) and min(grid, default=1) < 0.25

    def written(epsilon: float | None) -> str:
        if not epsilon:
            return MISSING
        return f"2^{round(math.log2(epsilon))}" if binary else f"{epsilon:.5g}"

    return written


def slope_of(line: Line | None) -> str:
    return f"{line.slope:z.2f}" if line else MISSING


def interval_of(line: Line | None) -> str:
    return f"{line.low:z.2f} to {line.high:z.2f}" if line else MISSING
