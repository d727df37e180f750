"""This module words an answer, as lines for a terminal and as a table for a notebook."""

import html
import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

from vrcli.display.output import inert

Answer: TypeAlias = Any
"""This is an `Estimate`, or one output of it. Their module imports this one, so they cannot be named."""
Row = tuple[str, str, str]
"""A row is a heading, a text and the text's style."""
Line = list[tuple[str, str]]
"""A line is a list of texts, each with its style."""

# These are the widths, in characters, of the column of headings and of the whole text.
_HEADING, _WIDTH = 14, 100
# In Python, a longer table is cut to this many lines. The command prints them all.
_MOST_LINES = 40
# Rounding, quadrature in time and truncated series are in no sample's spread. So no interval is narrower than
# this share of its value, about half the digits of a double, and a smaller error adds no digits.
ARITHMETIC_ERROR = 1e-8


def answer_lines(result: Answer, width: int, most: int | None = None) -> Iterator[Line]:
    """Yields the outputs, their derivatives, and how they were computed."""
    if len(result.outputs) == 1:
        yield from headed_lines(_about_one_output(result), width)
    for number, table in enumerate(_tables(result, most)):
        if number == 0 and len(result.outputs) == 1:
            yield [("", "")]
        headings, *lines = aligned(table)
        yield [(headings, "dim")]
        yield from ([(line, "")] for line in [*lines, ""])
    yield from headed_lines(_about_the_run(result), width)


def answer_text(result: Answer) -> str:
    warnings = headed_lines(_warnings(result))
    return plain_text([*answer_lines(result, _WIDTH, _MOST_LINES), *warnings])


def answer_html(result: Answer) -> str:
    """Returns the tables, with the reasons for the method folded away."""

    def cells(tag: str, texts: Iterable[str], side: str) -> str:
        return "".join(
            f'<{tag} style="text-align:{side}">{html.escape(inert(text))}</{tag}>' for text in texts
        )

    def headed(rows: Iterable[Row]) -> str:
        lines = (
            f"<tr>{cells('th', [heading], 'left')}{cells('td', [text], 'left')}</tr>"
            for heading, text, _ in rows
        )
        return f"<table>{''.join(lines)}</table>"

    parts = [headed(_about_one_output(result))] if len(result.outputs) == 1 else []
    for table in _tables(result, _MOST_LINES):
        tags = ["th", *["td"] * len(table)]
        lines = (
            f"<tr>{cells('th', row[:1], 'left')}{cells(tag, row[1:], 'right')}</tr>"
            for tag, row in zip(tags, table, strict=False)
        )
        parts.append(f"<table>{''.join(lines)}</table>")
    parts += [f"<p><b>Warning:</b> {html.escape(inert(message))}</p>" for message in result.warnings]
    summary = html.escape(inert(f"{result.method}, {result.seconds:.3g} s"))
    parts.append(f"<details><summary>{summary}</summary>{headed(_about_the_run(result))}</details>")
    return f"<div>{''.join(parts)}</div>"


def output_text(output: Answer) -> str:
    """Returns one output, or one derivative, on a line."""
    estimate, stderr, _, interval = _figures(output)
    return f"{estimate} ± {stderr} (95%: {interval})"


def plain_text(lines: Iterable[Line]) -> str:
    return inert("\n".join("".join(text for text, _ in line) for line in lines))


def headed_lines(rows: Iterable[Row], width: int = _WIDTH) -> Iterator[Line]:
    for heading, text, style in rows:
        for line in textwrap.wrap(text, max(width - _HEADING, 30), break_on_hyphens=False):
            yield [(heading.ljust(_HEADING), "dim"), (line, style)]
            heading = ""


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def settings_text(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {_setting(value)}" for name, value in settings.items())


def _tables(result: Answer, most: int | None) -> Iterator[list[list[str]]]:
    """Yields the table of the outputs if there are several, and that of the derivatives if there are any."""
    outputs = result.outputs
    if len(outputs) > 1:
        yield _table("Output", outputs, most)
    derivatives = {
        name if len(outputs) == 1 else f"{output} by {name}": derivative
        for output, each in outputs.items()
        for name, derivative in each.gradient.items()
    }
    if derivatives:
        yield _table("Derivative", derivatives, most)


def _table(heading: str, entries: Mapping[str, Answer], most: int | None) -> list[list[str]]:
    """Returns a heading and a row for each entry. The intervals allow for the bias."""
    rows = [[heading, "Estimate", "Standard error", "Bias", "95% interval"]]
    rows += [[name, *_figures(each)] for name, each in list(entries.items())[:most]]
    if most and len(entries) > most:
        rows.append([f"… ({len(entries):,} in all)", "", "", "", ""])
    return rows


def _figures(each: Answer) -> list[str]:
    error = _precision(each)
    bias = "not estimated" if each.bias is None else f"{each.bias:.2g}"
    interval = f"{_rounded(each.low, error)} to {_rounded(each.high, error)}"
    return [_rounded(each.estimate, error), _rounded(each.stderr, error), bias, interval]


def _warnings(result: Answer) -> Iterator[Row]:
    return (("Warning", message, "") for message in result.warnings)


def _about_one_output(result: Answer) -> Iterator[Row]:
    details, bound = result.details, result.details.get("bound")
    error = _precision(result)
    if bound == "upper" and "lower" in details:
        yield "Lower bound", _with_error(details["lower"], details.get("lower_stderr", 0.0)), "bold"
    heading = f"{bound.capitalize()} bound" if bound else "Estimate"
    so_far = ", so far" if details.get("interrupted") else ""
    yield heading, f"{_with_error(result.estimate, result.stderr, error)} (standard error{so_far})", "bold"
    if "upper" in details:
        yield "Upper bound", _with_error(details["upper"], details["upper_stderr"]), "bold"
    is_one_sided = bound == "lower" and "upper" not in details
    covers = " for the lower bound; the value may be higher" if is_one_sided else ""
    yield "95% interval", f"{_rounded(result.low, error)} to {_rounded(result.high, error)}{covers}", ""
    if details.get("gap") is not None:
        yield "Duality gap", _rounded(details["gap"], error), ""
    if result.bias:
        yield "Bias", f"about {result.bias:.2g} from the time steps, allowed for in the interval", ""
    elif result.bias is None and not bound:
        yield "Bias", "not estimated: the interval is for this time grid", ""


def _about_the_run(result: Answer) -> Iterator[Row]:
    yield "Method", result.method, ""
    yield "Settings", settings_text(result.settings), ""
    yield "Time", f"{result.seconds:.3g} s, {result.cost:.2g} operations", ""
    for number, sentence in enumerate(result.details.get("reason", ())):
        yield "" if number else "Why", sentence, ""


def _precision(answer: Answer) -> float:
    """Returns the error that decides how many digits are shown, or 0 for an answer with none."""
    error = answer.stderr or answer.bias or 0.0
    return max(error, ARITHMETIC_ERROR * abs(answer.estimate)) if error else 0.0


def _with_error(value: float, stderr: float, precision: float | None = None) -> str:
    precision = precision or stderr
    return f"{_rounded(value, precision)} ± {_rounded(stderr, precision) if stderr else 0}"


def _rounded(value: float, error: float) -> str:
    """Returns the value to the error's second significant digit, and to no more digits than a float has."""
    if not error or not math.isfinite(value + error):
        return f"{value:.12g}"
    last = math.floor(math.log10(error)) - 1
    digits = math.floor(math.log10(abs(value) or error)) - last
    if -10 <= last <= 5 and digits < 15:
        return f"{value:z.{max(-last, 0)}f}"
    return f"{value:.{min(max(digits, 0), 15)}e}"


def _setting(value: Any) -> str:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, Mapping):
        return f"({settings_text(value)})"
    if isinstance(value, list | tuple):
        return "(" + "; ".join(map(_setting, value)) + ")"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
