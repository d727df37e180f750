"""One estimate, for a reader and for a program."""

import math
import shutil
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from vrcli.cli import output
from vrcli.study.record import plain

if TYPE_CHECKING:
    from vrcli.estimators import Estimate

NO_ANSWER = "interrupted during the pilot runs, before there was any answer"

_NUMBERS = ("estimate", "stderr", "bias", "low", "high")
_FIELDS = (*_NUMBERS, "method", "settings", "seconds", "cost", "warnings")
_HEADING = 14
_WIDEST = 110


def as_object(result: "Estimate | None", method: str) -> dict[str, Any]:
    if result is None:
        return dict.fromkeys(_FIELDS) | {"method": method, "settings": {}, "warnings": [NO_ANSWER]}
    return {name: plain(getattr(result, name)) for name in _FIELDS}


def print_answer(result: "Estimate") -> None:
    width = min(shutil.get_terminal_size().columns, _WIDEST) if output.is_terminal() else 10_000
    for heading, text, style in _rows(result):
        for line in textwrap.wrap(text, max(width - _HEADING, 30), break_on_hyphens=False):
            output.say((heading.ljust(_HEADING), "dim"), (line, style))
            heading = ""


def _rows(result: "Estimate") -> Iterator[tuple[str, str, str]]:
    details, bound = result.details, result.details.get("bound")
    error = result.stderr or result.bias or 0.0
    if bound == "upper" and "lower" in details:
        yield "Lower bound", _with_error(details["lower"], details.get("lower_stderr", 0.0)), "bold"
    heading = f"{bound.capitalize()} bound" if bound else "Estimate"
    so_far = ", so far" if details.get("interrupted") else ""
    yield heading, f"{_with_error(result.estimate, result.stderr, error)} (standard error{so_far})", "bold"
    covers = " for the lower bound; the value may be higher" if bound == "lower" else ""
    yield "95% interval", f"{_rounded(result.low, error)} to {_rounded(result.high, error)}{covers}", ""
    if details.get("gap") is not None:
        yield "Duality gap", _rounded(details["gap"], error), ""
    if result.bias:
        yield "Bias", f"about {result.bias:.2g} from the time steps, allowed for in the interval", ""
    elif result.bias is None and not bound:
        yield "Bias", "not estimated: the interval is for this time grid", ""
    yield "Method", result.method, ""
    yield (
        "Settings",
        ", ".join(f"{name} {_setting(value)}" for name, value in plain(result.settings).items()),
        "",
    )
    yield "Time", f"{result.seconds:.3g} s, {result.cost:.2g} operations", ""
    for number, sentence in enumerate(details.get("reason", ())):
        yield "" if number else "Why", sentence, ""


def _with_error(value: float, stderr: float, precision: float | None = None) -> str:
    precision = precision or stderr
    return f"{_rounded(value, precision)} ± {_rounded(stderr, precision) if stderr else 0}"


def _rounded(value: float, error: float) -> str:
    """To the second significant digit of the error, and to no more digits than a float has."""
    if not error or not math.isfinite(value + error):
        return f"{value:.12g}"
    last = math.floor(math.log10(error)) - 1
    digits = math.floor(math.log10(abs(value) or error)) - last
    if -10 <= last <= 5 and digits < 15:
        return f"{value:z.{max(-last, 0)}f}"
    return f"{value:.{min(max(digits, 0), 15)}e}"


def _setting(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, dict):
        return "(" + ", ".join(f"{name} {_setting(item)}" for name, item in value.items()) + ")"
    if isinstance(value, list):
        return "(" + "; ".join(map(_setting, value)) + ")"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
