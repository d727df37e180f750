"""The usual slips in hand-written YAML, named by their cause and not by the parser's state."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import yaml

from vrcli.errors import ConfigError
from vrcli.symbolic.hints import decimal_comma

_QUOTE = "Put the expression in quotes, or on a line of its own outside {…} and […]."
_ENDS_IN_WHOLE = re.compile(r"(?<![\w.^])[0-9]+$")
_DIGITS = re.compile(r"[0-9]+(?:[eE][-+]?[0-9]+)?")


def check_braces(events: Sequence[Any]) -> None:
    """Refuses `{a: max(b, c)}`, `{a: 0,2}` and `{a:1}`, which YAML reads as keys without values."""
    _check_uncut(events)
    texts = [_plain(event) for event in events]
    for position in range(0, len(events), 2):
        key, line = texts[position], events[position].start_mark.line + 1
        if not key or texts[position + 1] != "":
            continue
        if position and key[0].isdigit() and (before := texts[position - 1] or "")[-1:].isdigit():
            raise _decimal_comma(before, key, line)
        if slip := re.fullmatch(r"(\w+) ?[:=] ?(.+)", key):
            raise ConfigError(f"'{key}' has no value", f"Did you mean {slip[1]}: {slip[2]}?", line=line)


def check_brackets(events: Sequence[Any]) -> None:
    """Refuses `[max(a, b)]`, and `[0,5, 0,25]` or `[0,05]`, whose commas cannot all be separators."""
    _check_uncut(events)
    pairs = list(itertools.pairwise(events))
    tight = [after.start_mark.index - before.end_mark.index == 1 for before, after in pairs]
    is_spaced = not all(tight) and not any(map(all, itertools.pairwise(tight)))
    for (before, after), is_tight in zip(pairs, tight, strict=True):
        whole, fraction = _plain(before) or "", _plain(after) or ""
        joins_digits = is_tight and _DIGITS.fullmatch(fraction) and _ENDS_IN_WHOLE.search(whole)
        if joins_digits and (is_spaced or re.match("0[0-9]", fraction)):
            raise _decimal_comma(whole, fraction, after.start_mark.line + 1)


def _plain(event: Any) -> str | None:
    return str(event.value) if isinstance(event, yaml.ScalarEvent) and not event.style else None


def _check_uncut(events: Sequence[Any]) -> None:
    texts = [_plain(event) or "" for event in events]
    for position, text in enumerate(texts):
        if text.count("(") > text.count(")"):
            if any(rest.count(")") > rest.count("(") for rest in texts[position + 1 :]):
                cause = f"a comma inside {{…}} or […] cuts the expression '{text[:60]}, …' in two"
                raise ConfigError(cause, _QUOTE, line=events[position].start_mark.line + 1)
            return


def _decimal_comma(whole: str, fraction: str, line: int) -> ConfigError:
    return decimal_comma(whole, fraction, f"{whole},{fraction}", line)


def explain(error: yaml.MarkedYAMLError, text: str) -> ConfigError:
    lines, problem, context = text.split("\n"), error.problem or "", error.context or ""
    found = error.problem_mark
    assert found is not None
    opened = error.context_mark or found
    line = lines[found.line] if found.line < len(lines) else ""
    before, culprit = line[: found.column], line[found.column : found.column + 1]

    def at(mark: Any, cause: str, fix: str) -> ConfigError:
        return ConfigError(cause, fix, line=min(mark.line + 1, len(text.rstrip().split("\n"))))

    if culprit == "\t" or "tab character" in problem or "\t" in line[: len(line) - len(line.lstrip())]:
        return at(found, "a tab is used to indent", "Indent with spaces.")
    if "flow" in context and culprit == "[" and re.search(r"\w$", before[-1:]):
        return at(found, "an index in [ ] cannot stand unquoted inside {…} or […]", _QUOTE)
    if "flow mapping" in context or "flow sequence" in context:
        bracket = "{" if "mapping" in context else "["
        return at(
            opened, f"this {bracket} is not closed, or a comma is missing in it", "Check its commas and end."
        )
    if "quoted scalar" in context and "escape" not in problem:
        return at(opened, "this quote is not closed", "Close it.")
    if "simple key" in context:
        return at(opened, "this line is not `key: value`", "Put a colon and a space after the key.")
    if "mapping values" in problem:
        if ": " in before:
            return at(found, "a second colon on the line", "Put a text that holds ': ' in quotes.")
        fix = "Line it up with its neighbours, and check that the line before has `: ` after its key."
        return at(found, "this key is indented too far, or follows a line that is not `key: value`", fix)
    if "block" in context and not before.strip():
        return at(found, "the indentation does not match the lines before", "Line up the keys of one block.")
    fix = "Put a value in quotes if it starts with one of - * & ! | > % @ ` [ { or holds a quote."
    return at(found, f"not valid YAML: {problem}", fix)
