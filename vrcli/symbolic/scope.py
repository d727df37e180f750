"""A scope reads the user's text in the names of a problem."""

import math
from dataclasses import replace
from typing import Any

from vrcli.errors import ConfigError
from vrcli.symbolic.folding import snapped
from vrcli.symbolic.functions import Expr
from vrcli.symbolic.namespace import Entry, Meaning, Namespace
from vrcli.symbolic.reader import Reader
from vrcli.symbolic.syntax import parse, parse_repeated

__all__ = ["Entry", "Meaning", "Reader", "Scope", "Text"]

Text = str | int | float


class Scope(Namespace):
    """A scope is a namespace that can also parse and read text."""

    def including(self, **names: Meaning) -> "Scope":
        return replace(self, names={**self.names, **names})

    def expression(self, text: Text) -> Expr:
        return self.defined(Reader(self).read(parse(str(text))))

    def expressions(self, text: Text) -> list[Expr]:
        """Reads one expression, or all those of a list."""
        entries = self.entries(str(text))
        found = entries if isinstance(entries, list) else [entries]
        if any(isinstance(each, list) for each in found):
            raise ConfigError("a list stands where a single value is needed")
        return [self.defined(each) for each in found]

    def entries(self, given: Text | list[Any]) -> Entry | list[Any]:
        """Reads one value or a list. A list may be named, written in brackets, or have items with a `for`."""
        if _is_plain_number(given):
            return float(given)  # type: ignore[arg-type]
        if not isinstance(given, list):
            return Reader(self).entries(parse_repeated(str(given)))
        items: list[Any] = []
        for item in given:
            if isinstance(item, str) and parse_repeated(item).kind == "for":
                items += self.entries(item)
            else:
                items.append(self.entries(item))
        return items

    def number(self, text: Text) -> float:
        if _is_plain_number(text):
            return float(text)
        return self.value(Reader(self).read(parse(str(text))))

    def size(self, text: Text) -> int:
        """Returns the value rounded up."""
        return math.ceil(snapped(self.number(text)))


def _is_plain_number(given: Any) -> bool:
    return isinstance(given, int | float) and abs(given) < 1e308
