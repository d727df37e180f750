"""Expression text → syntax tree. Nothing here runs or resolves anything."""

import functools
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from vrcli import limits
from vrcli.errors import ConfigError

_PASTED = str.maketrans(
    {**dict.fromkeys("−–—‐‑", "-"), **dict.fromkeys("×·⋅∗∙", "*"), **dict.fromkeys("\u200b\u2060\ufeff", "")}
    | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]{3})*(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)"
    r"|(?P<mark>\*\*|\.\.|[<>=!]=|\S)"
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Node(NamedTuple):
    """`kind` is number, name, index, call, for, power, or one of the chains sum, product and comparison.

    A chain's operators are its `marks`; a `for` holds its body and its two bounds.
    """

    kind: str
    text: str = ""
    children: tuple["Node", ...] = ()
    marks: tuple[str, ...] = ()


def normalise(text: str) -> str:
    """Undo what a word processor or a PDF does to a formula."""
    text = _SUPERSCRIPT.sub(lambda match: "^" + match.group(), text)
    return " ".join(unicodedata.normalize("NFKC", text).translate(_PASTED).split())


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Node:
    parser = _Parser(text)
    return parser.finish(parser.comparison())


def parse_equation(text: str) -> Node:
    """`left = right`, as a node of kind equation, inside a `for` if the line repeats."""
    parser = _Parser(text)
    left = parser.sum()
    if not parser.take("="):
        raise ConfigError(f"'{parser.excerpt}' is not an equation", "Write it as dX = … * dt + … * dW.")
    return parser.finish(parser.repeated(Node("equation", children=(left, parser.comparison()))))


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > limits.EXPRESSION_LENGTH:
            raise ConfigError(f"the expression is over the limit of {limits.EXPRESSION_LENGTH:,} characters")
        text = normalise(text)
        self.excerpt = text if len(text) <= 80 else text[:79] + "…"
        self.tokens = [(str(match.lastgroup), match.group()) for match in _TOKEN.finditer(text)]
        self.tokens.append(("end", ""))
        self.position = 0
        self.nesting = 0

    def take(self, *texts: str) -> str:
        text = self.tokens[self.position][1]
        if text not in texts:
            return ""
        self.position += 1
        return text

    def expect(self, text: str) -> None:
        if not self.take(text):
            raise self.unexpected(f"'{text}'")

    def finish(self, node: Node) -> Node:
        if self.tokens[self.position][0] != "end":
            raise self.unexpected("an operator")
        return node

    def unexpected(self, wanted: str) -> ConfigError:
        kind, text = self.tokens[self.position]
        before_kind, before = self.tokens[self.position - 1]
        place = f"in '{self.excerpt}'"
        if kind == "end":
            cause = f"'{self.excerpt}' ends where {wanted} should follow"
            return ConfigError(cause if self.excerpt else "the expression is empty")
        after_kind, after = self.tokens[self.position + 1]
        if text == "," and before_kind == after_kind == "number":
            fix = f"Write {before}.{after} with a point, and no separator between thousands."
            return ConfigError(f"a decimal comma {place}", fix)
        if (kind != "mark" or text == "(") and (before_kind in ("number", "name") or before in (")", "]")):
            return ConfigError(
                f"no operator between '{before}' and '{text}' {place}", f"Did you mean {before}*{text}?"
            )
        fix = "Compare with ==." if text == "=" else ""
        return ConfigError(f"unexpected {text!r} where {wanted} should be, {place}", fix)

    def chain(self, kind: str, operand: Callable[[], Node], operators: tuple[str, ...]) -> Node:
        children, marks = [operand()], []
        while mark := self.take(*operators):
            marks.append(mark)
            children.append(operand())
        return Node(kind, children=tuple(children), marks=tuple(marks)) if marks else children[0]

    def comparison(self) -> Node:
        return self.chain("comparison", self.sum, _COMPARISONS)

    def sum(self) -> Node:
        return self.chain("sum", self.product, ("+", "-"))

    def product(self) -> Node:
        return self.chain("product", self.signed, ("*", "/", "%"))

    def signed(self) -> Node:
        self.nesting += 1
        if self.nesting > limits.EXPRESSION_NESTING:
            raise ConfigError(f"the expression's nesting is over the limit of {limits.EXPRESSION_NESTING}")
        if mark := self.take("+", "-"):
            node = Node("sum", children=(Node("number", "0"), self.signed()), marks=(mark,))
        else:
            node = self.atom()
            if self.take("^", "**"):
                node = Node("power", children=(node, self.signed()))
        self.nesting -= 1
        return node

    def atom(self) -> Node:
        if self.take("("):
            node = self.comparison()
            self.expect(")")
            return node
        kind, text = self.tokens[self.position]
        if kind not in ("number", "name"):
            raise self.unexpected("a value")
        self.position += 1
        if kind == "name" and self.take("["):
            index = self.sum()
            self.expect("]")
            return Node("index", text, (index,))
        if kind == "name" and self.take("("):
            arguments = [self.repeated(self.comparison())]
            while self.take(","):
                arguments.append(self.repeated(self.comparison()))
            self.expect(")")
            return Node("call", text, tuple(arguments))
        return Node(kind, text)

    def repeated(self, body: Node) -> Node:
        """`body for i in a..b for j in …`, the first `for` outermost."""
        loops: list[tuple[str, Node, Node]] = []
        while len(loops) < limits.EXPRESSION_NESTING and self.take("for"):
            kind, name = self.tokens[self.position]
            if kind != "name":
                raise self.unexpected("an index name")
            self.position += 1
            self.expect("in")
            first = self.sum()
            self.expect("..")
            loops.append((name, first, self.sum()))
        for name, first, last in reversed(loops):
            body = Node("for", name, (body, first, last))
        return body
