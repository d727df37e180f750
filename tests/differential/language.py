"""The expressions of docs/config.md, read into trees by way of Python's own grammar."""

import ast
import itertools
import math
import re
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from differential.trees import FUNCTIONS, joined, node, total, variables

_OPERATORS = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "pow", ast.And: "and", ast.Or: "or"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "==", "and": "or", "or": "and"}
_REDUCTIONS = {"min": "min", "max": "max", "sum": "+", "prod": "*"}
_DRAW = "@uniform"


class NoReference(Exception):
    """This says that a value cannot be vouched for, and why."""


class Functional(NamedTuple):
    """`kind` is "integral", "min", "max" or "average". One without `dates` is in continuous time."""

    kind: str
    of: object
    dates: tuple = ()


def draws(*trees):
    """Returns the names of the uniform variables that stand for the trees' random draws."""
    return sorted(name for name in variables(*trees) if name.startswith(_DRAW))


def _parsed(text):
    text = re.sub(r"\blambda\b", "lambda_", str(text)).replace("^", "**").replace("..", ">>")
    return ast.parse(text.strip(), mode="eval").body


def _negated(condition):
    if isinstance(condition, float):
        return 1 - condition
    operation, *operands = condition
    return node(_OPPOSITES[operation], *(map(_negated, operands) if operation in ("and", "or") else operands))


def _interpolated(points, values, kind, x):
    """Returns a table as a sum over its intervals, each of which adds its rise up to x."""
    terms = [values[0]]
    for i, (left, right) in enumerate(itertools.pairwise(points)):
        rise, along = (
            node("-", values[i + 1], values[i]),
            node("-", node("min", node("max", x, left), right), left),
        )
        if kind == "step":
            terms.append(node("*", rise, node(">=", x, right)))
        elif kind == "linear":
            terms.append(node("*", node("/", rise, right - left), along))
        else:
            polynomial = 0.0
            for weights in CubicSpline(points, np.eye(len(points)), bc_type="natural").c[:3, i]:
                coefficient = total(node("*", float(w), v) for w, v in zip(weights, values, strict=True))
                polynomial = node("*", node("+", polynomial, coefficient), along)
            terms.append(polynomial)
    return total(terms)


class Scope:
    """This holds the names of one config, and collects the path variables that its expressions call for."""

    def __init__(self, config):
        named = config.get("parameters", {}) | config.get("define", {})
        self._texts = {_parsed(key.removesuffix("(t)")).id: text for key, text in named.items()}
        self._parameters = set(config.get("parameters", {}))
        self._tables = config.get("tables", {})
        self._draws = itertools.count()
        self.known = {"pi": math.pi, "inf": math.inf}
        self.random_parameters = {}
        self.functionals = {}
        self.horizon = self.read(config["sde"]["horizon"])
        if "T" not in self._texts:
            self.known["T"] = self.horizon

    def read(self, text, indices=None):
        """Returns the tree of a number or a text, or a list of them for a list."""
        if isinstance(text, list):
            return (
                [self.read(entry, indices) for entry in text]
                if " for " not in str(text)
                else self.read(f"[{', '.join(map(str, text))}]", indices)
            )
        return self._tree(_parsed(text), indices or {})

    def repeated(self, text):
        """Returns the text without its last `for`, beside each value of the index."""
        match = re.fullmatch(r"(.*)\s+for\s+(\w+)\s+in\s+([^()\[\]]+)", str(text))
        if not match:
            return [(text, {})]
        return [(match[1], {match[2]: i}) for i in self._range(_parsed(match[3]), {})]

    def dates(self, dates):
        """Returns the times that a list or a count, already read, stands for."""
        if isinstance(dates, list):
            return tuple(dates)
        return tuple(self.horizon * (k / dates) for k in range(1, round(dates) + 1))

    def _range(self, bounds, indices):
        first, last = (round(self._tree(end, indices)) for end in (bounds.left, bounds.right))
        return map(float, range(first, last + 1))

    def _named(self, name):
        if name in self._texts and name not in self.known:
            tree = self.read(self._texts[name])
            if name in self._parameters and not isinstance(tree, list) and draws(tree):
                self.random_parameters[name], tree = tree, name
            self.known[name] = tree
        return self.known.get(name, name)

    def _tree(self, syntax, indices):
        def read(part):
            return self._tree(part, indices)

        match syntax:
            case ast.Constant(value):
                return float(value)
            case ast.Name(name):
                return indices[name] if name in indices else self._named(name)
            case ast.Subscript(ast.Name(name), index):
                whole, i = self._named(name), round(read(index))
                return whole[i - 1] if isinstance(whole, list) else self._named(f"{name}[{i}]")
            case ast.List(entries):
                return list(map(read, entries))
            case ast.ListComp(entry, [loop]) | ast.GeneratorExp(entry, [loop]):
                values = self._range(loop.iter, indices)
                return [self._tree(entry, indices | {loop.target.id: i}) for i in values]
            case ast.UnaryOp(ast.USub(), operand):
                return node("*", -1.0, read(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return _negated(read(operand))
            case ast.BinOp(left, ast.Mod(), right):
                x, period = read(left), read(right)
                return node("-", x, node("*", period, node("floor", node("/", x, period))))
            case ast.BinOp(left, operator, right):
                return node(_OPERATORS[type(operator)], read(left), read(right))
            case ast.BoolOp(operator, operands):
                return joined(_OPERATORS[type(operator)], map(read, operands))
            case ast.Compare(first, operators, others):
                pairs = zip(operators, itertools.pairwise(map(read, [first, *others])), strict=True)
                return joined("and", [node(_OPERATORS[type(operator)], *pair) for operator, pair in pairs])
            case ast.Call(ast.Name(name), arguments) if (
                call := self._call(name, list(map(read, arguments)))
            ) is not None:
                return call
            case ast.Call(quantity, [date]):
                now = read(date) == "t"
                return read(quantity) if now else self._functional("average", read(quantity), [read(date)])
        raise NoReference(f"cannot read {ast.unparse(syntax)}")

    def _call(self, name, arguments):
        """Returns the tree of a call of a function or a table, or None if the name is neither."""
        match name, *arguments:
            case (("min" | "max" | "sum" | "prod"), first, *_):
                return joined(_REDUCTIONS[name], first if isinstance(first, list) else arguments)
            case "normal", mean, deviation:
                return node("+", mean, node("*", deviation, node("normal_quantile", self._draw())))
            case "uniform", low, high:
                return node("+", low, node("*", node("-", high, low), self._draw()))
            case "exponential", mean:
                return node("*", node("*", -1.0, mean), node("log", self._draw()))
            case (("running_min" | "running_max" | "average" | "integral"), *_):
                return self._functional(name.removeprefix("running_"), *arguments)
            case "mean", of:
                return ("mean", of)
            case "cov", first, second:
                return node(
                    "-", ("mean", node("*", first, second)), node("*", ("mean", first), ("mean", second))
                )
            case "var", of:
                return self._call("cov", [of, of])
            case "std", of:
                return node("sqrt", self._call("var", [of]))
        if name in self._tables:
            return self._table(self._tables[name], *arguments)
        return node(name, *arguments) if name in FUNCTIONS else None

    def _draw(self):
        return f"{_DRAW}{next(self._draws)}"

    def _functional(self, kind, of, dates=None):
        functional = Functional(kind, of, () if dates is None else self.dates(dates))
        return self.functionals.setdefault(functional, f"@{kind}{len(self.functionals)}")

    def _table(self, table, x, y=None):
        if "file" in table:
            raise NoReference("a table is in a file")
        points, values = self.read(table["points"]), self.read(table["values"])
        kind = table.get("interpolation", "linear")
        if y is None:
            return _interpolated(points, values, kind, x)
        columns = [_interpolated(points[0], column, kind, x) for column in zip(*values, strict=True)]
        return _interpolated(points[1], columns, kind, y)
