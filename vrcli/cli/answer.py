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
        return dict.fromkeys(_FIELDS) | {
            "method": method,
            "settings": {},
            "outputs": {},
            "warnings": [NO_ANSWER],
        }
    outputs = {name: plain(each.as_dict()) for name, each in result.outputs.items()}
    return {name: plain(getattr(result, name)) for name in _FIELDS} | {"outputs": outputs}


def print_answer(result: "Estimate") -> None:
    width = min(shutil.get_terminal_size().columns, _WIDEST) if output.is_terminal() else 10_000
    rows = [*_about_the_run(result)]
    if len(result.outputs) == 1:
        rows = [*_about_one_output(result), *rows]
    else:
        headings, *lines = _table_of_outputs(result)
        output.say((headings, "dim"))
        for line in [*lines, ""]:
            output.say((line, ""))
    for heading, text, style in rows:
        for line in textwrap.wrap(text, max(width - _HEADING, 30), break_on_hyphens=False):
            output.say((heading.ljust(_HEADING), "dim"), (line, style))
            heading = ""


def _table_of_outputs(result: "Estimate") -> list[str]:
    """Returns a line of headings and a line for each output. The intervals allow for the bias."""
    rows = [["Output", "Estimate", "Standard error", "Bias", "95% interval"]]
    for name, each in result.outputs.items():
        error = each.stderr or each.bias or 0.0
        bias = "not estimated" if each.bias is None else f"{each.bias:.2g}"
        interval = f"{_rounded(each.low, error)} to {_rounded(each.high, error)}"
        rows.append([name, _rounded(each.estimate, error), _rounded(each.stderr, error), bias, interval])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _about_one_output(result: "Estimate") -> Iterator[tuple[str, str, str]]:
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


def _about_the_run(result: "Estimate") -> Iterator[tuple[str, str, str]]:
    yield "Method", result.method, ""
    yield (
        "Settings",
        ", ".join(f"{name} {_setting(value)}" for name, value in plain(result.settings).items()),
        "",
    )
    yield "Time", f"{result.seconds:.3g} s, {result.cost:.2g} operations", ""
    for number, sentence in enumerate(result.details.get("reason", ())):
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
