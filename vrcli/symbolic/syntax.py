"""Expression text → syntax tree. Nothing here runs or resolves anything."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple

from vrcli import limits
from vrcli.errors import ConfigError
from vrcli.symbolic import hints
from vrcli.symbolic.calendar_dates import refuse_calendar_date
from vrcli.symbolic.hints import Token
from vrcli.symbolic.operations import is_function

_PASTED = str.maketrans(
    {**dict.fromkeys("−–—‐‑", "-"), **dict.fromkeys("×·⋅∗∙", "*"), **dict.fromkeys("\u200b\u2060\ufeff", "")}
    | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "∕": "/", "⩽": "<=", "⩾": ">=", "…": ".."}
    | {"½": "(1/2)", "¼": "(1/4)", "¾": "(3/4)", "⁺": "^+"}
)
_SUPERSCRIPT = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]{3})*(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)"
    r"|(?P<mark>\*\*|\.\.|[<>=!]=|\S)"
)
_DIFFERENTIAL = re.compile(r"dt|dW\w*")
_SECOND_DERIVATIVE = re.compile(r"/ ?dt\^?\(?2")
_VARIADIC = ("min", "max", "sum", "prod")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


class Node(NamedTuple):
    """`kind` is number, name, index, call, at, list, for, power or not, or it names a chain of operands.

    The chains are `sum`, `product`, `comparison`, `and` and `or`, whose operators are in `marks`. A `for`
    holds its body and its two bounds. An `at` holds an indexed name and what follows it in round brackets.
    """

    kind: str
    text: str = ""
    children: tuple["Node", ...] = ()
    marks: tuple[str, ...] = ()


def normalise(text: str) -> str:
    """Undoes what a word processor or a PDF does to a formula."""
    text = _SUPERSCRIPT.sub(lambda match: f"^({match.group()})", text).translate(_PASTED)
    return " ".join(unicodedata.normalize("NFKC", text).translate(_PASTED).split())


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Node:
    parser = _Parser(text)
    return parser.finish(parser.expression())


@functools.lru_cache(maxsize=4096)
def parse_repeated(text: str) -> Node:
    """Parses an expression that may end in a `for`.

    YAML reads an unquoted `[k for k in 1..3]` as a list whose one item is such an expression.
    """
    parser = _Parser(text)
    return parser.finish(parser.repeated(parser.expression()))


def without_time(node: Node) -> Node:
    """Returns the name in `r(t)` or `X[i](t)`, and any other node as it is."""
    time = Node("name", "t")
    if node.kind == "call" and node.children == (time,) and not is_function(node.text):
        return Node("name", node.text)
    return node.children[0] if node.kind == "at" and node.children[1:] == (time,) else node


def free_names(root: Node) -> Iterator[str]:
    """The names that no `for` around them binds."""
    pending: list[tuple[Node, tuple[str, ...]]] = [(root, ())]
    while pending:
        node, bound = pending.pop()
        is_name = node.kind in ("name", "index") or (node.kind == "call" and not is_function(node.text))
        if is_name and node.text not in bound:
            yield node.text
        for position, child in enumerate(node.children):
            pending.append((child, (*bound, node.text) if node.kind == "for" and not position else bound))


def parse_equation(text: str) -> Node:
    """`left = right`, as a node of kind equation, inside a `for` if the line repeats."""
    parser = _Parser(text)
    if _SECOND_DERIVATIVE.search(normalise(text).partition("=")[0]):
        raise ConfigError(f"'{parser.excerpt}' has a second derivative", hints.DERIVATIVES)
    left = parser.sum()
    if not parser.take("="):
        if Token("mark", "=") in parser.tokens:
            raise parser.unexpected("'='")
        raise ConfigError(f"'{parser.excerpt}' is not an equation", "Write it as dX = … * dt + … * dW.")
    return parser.finish(parser.repeated(Node("equation", children=(left, parser.expression()))))


class _Parser:
    def __init__(self, text: str) -> None:
        if len(text) > limits.EXPRESSION_LENGTH:
            raise ConfigError(f"the expression is over the limit of {limits.EXPRESSION_LENGTH:,} characters")
        text = normalise(text)
        refuse_calendar_date(text)
        self.excerpt = text if len(text) <= 80 else text[:79] + "…"
        matches = list(_TOKEN.finditer(text))
        self.tokens = [Token(str(match.lastgroup), match.group()) for match in matches] + [
            Token("end", "")
        ] * 2
        self.is_spaced = [text[match.end() : match.end() + 1] == " " for match in matches]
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
        earlier, before, found, after = (self.tokens[self.position + offset] for offset in (-2, -1, 0, 1))
        return hints.unexpected(earlier, before, found, after, wanted, self.excerpt)

    def chain(self, kind: str, operand: Callable[[], Node], operators: tuple[str, ...]) -> Node:
        children, marks = [operand()], []
        while mark := self.take(*operators) or (kind == "product" and self.implied_product()):
            if mark == "%" and self.tokens[self.position][1] in ("+", "-"):
                raise ConfigError(f"a percentage in '{self.excerpt}'", hints.PERCENT)
            marks.append(mark)
            children.append(operand())
        return Node(kind, children=tuple(children), marks=tuple(marks)) if marks else children[0]

    def implied_product(self) -> str:
        """As on paper, a differential needs no * before it."""
        return "*" if _DIFFERENTIAL.fullmatch(self.tokens[self.position][1]) else ""

    def expression(self) -> Node:
        return self.chain("or", self.conjunction, ("or",))

    def conjunction(self) -> Node:
        return self.chain("and", self.negation, ("and",))

    def negation(self) -> Node:
        negations = 0
        while self.is_at_negation():
            self.position += 1
            negations += 1
        node = self.comparison()
        if negations:
            node = Node("not", children=(node,))
        return Node("not", children=(node,)) if negations and negations % 2 == 0 else node

    def is_at_negation(self) -> bool:
        """`not` may be a name of the user's, so it is the operator only where a name could not stand."""
        (_, text), (next_kind, following) = self.tokens[self.position : self.position + 2]
        if text != "not" or following in ("for", "and", "or") or _DIFFERENTIAL.fullmatch(following):
            return False
        return next_kind in ("name", "number") or following == "("

    def comparison(self) -> Node:
        return self.chain("comparison", self.sum, _COMPARISONS)

    def sum(self) -> Node:
        return self.chain("sum", self.product, ("+", "-"))

    def product(self) -> Node:
        return self.chain("product", self.signed, ("*", "/", "%"))

    def signed(self) -> Node:
        if self.nesting > limits.EXPRESSION_NESTING:
            raise ConfigError(f"the expression's nesting is over the limit of {limits.EXPRESSION_NESTING}")
        self.nesting += 1
        if mark := self.take("+", "-"):
            node = Node("sum", children=(Node("number", "0"), self.signed()), marks=(mark,))
        else:
            node = self.atom()
            if self.take("^", "**"):
                if self.take("+"):
                    raise ConfigError(f"'^+' in '{self.excerpt}' is not a power", hints.POSITIVE_PART)
                node = Node("power", children=(node, self.signed()))
        self.nesting -= 1
        return node

    def atom(self) -> Node:
        if self.take("("):
            node = self.expression()
            self.expect(")")
            return node
        if self.take("["):
            return Node("list", children=self.items("]", any_number=True))
        kind, text = self.tokens[self.position]
        if kind not in ("number", "name"):
            raise self.unexpected("a value")
        self.position += 1
        if kind == "name" and self.take("["):
            node = Node("index", text, (self.sum(),))
            self.expect("]")
            return Node("at", children=(node, *self.items(")"))) if self.take("(") else node
        if kind == "name" and self.take("("):
            return Node("call", text, self.items(")", any_number=text in _VARIADIC))
        return Node(kind, text)

    def items(self, closing: str, any_number: bool = False) -> tuple[Node, ...]:
        """Parses the arguments of a call or the items of a list, and the closing bracket."""
        items, commas = [self.repeated(self.expression())], []
        while self.take(","):
            commas.append(self.position - 1)
            items.append(self.repeated(self.expression()))
        self.expect(closing)
        if any_number and len(commas) > 1:
            self.refuse_decimal_comma(commas)
        return tuple(items)

    def refuse_decimal_comma(self, commas: list[int]) -> None:
        """In max(S - 0,5, 0) it would only add an argument. The spacing of the other commas gives it away."""
        any_spaced = any(self.is_spaced[comma] for comma in commas)
        for comma in commas:
            whole, fraction = self.tokens[comma - 1][1], self.tokens[comma + 1][1]
            joins_digits = not self.is_spaced[comma] and whole.isdigit() and fraction.isdigit()
            if joins_digits and (any_spaced or re.match("0[0-9]", fraction)):
                raise hints.decimal_comma(whole, fraction, self.excerpt)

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
