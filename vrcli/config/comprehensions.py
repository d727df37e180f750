"""YAML cannot read `[days[k]/365 for k in 1..12]` unquoted, so this module puts such lists in quotes."""

import re

from vrcli import limits

_LIST_START = re.compile(r"(?:^|(?<=: )|(?<=- )) *\[")
_FOR = re.compile(r" for \w+ in ")


def quote_comprehensions(text: str) -> str:
    """Returns the text with each list in quotes that is a value, is on one line and has a `for` in it."""
    return "\n".join(_quoted(line) if _FOR.search(line) else line for line in text.split("\n"))


def _quoted(line: str) -> str:
    if len(line) > limits.EXPRESSION_LENGTH:
        return line
    pieces, done = [], 0
    for match in _LIST_START.finditer(line):
        start = match.end() - 1
        if start < done:
            continue
        if (end := _end_of_list(line, start)) is None:
            break
        written = line[start:end]
        is_plain = _FOR.search(written) and not re.search("[\"':#]", written)
        pieces += [line[done:start], f"'{written}'" if is_plain else written]
        done = end
    return "".join(pieces) + line[done:]


def _end_of_list(line: str, start: int) -> int | None:
    depth = 0
    for position in range(start, len(line)):
        depth += {"[": 1, "]": -1}.get(line[position], 0)
        if depth == 0:
            return position + 1
    return None
