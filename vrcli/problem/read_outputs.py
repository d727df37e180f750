"""This module reads the keys `payoff` and `statistics` into a model's expectations and outputs."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.problem.functionals import PathMemory
from vrcli.problem.model import Model
from vrcli.problem.outputs import DEFAULT_OUTPUT, Expectation, Output
from vrcli.problem.spec import ProblemSpec
from vrcli.problem.statistics import Moments, StatisticsReader
from vrcli.symbolic.algebra import substitute
from vrcli.symbolic.functions import Expr, internal
from vrcli.symbolic.reader import Reader
from vrcli.symbolic.scope import Meaning, Scope
from vrcli.symbolic.syntax import Node, normalise, parse, parse_repeated

_KEY = re.compile(r"(?P<family>[^\W\d]\w*) ?(?:\[(?P<indices>.+)\])?")
_LONGEST_NAME = 200


def with_outputs(
    model: Model, spec: ProblemSpec, scope: Scope, memory: PathMemory
) -> tuple[Model, list[str]]:
    """Returns the model with its outputs, payoffs first, and the path state that they need; and warnings."""
    floors = model.floors

    def lower(expr: Expr) -> Expr:
        return memory.lowered(substitute(expr, floors))

    if spec.statistics and memory.exercise:
        fix = "Estimate them in a config without `exercise`, where every path runs to T."
        raise ConfigError("`exercise` takes one payoff, and no statistics", fix, ("statistics",))
    outputs, reader = _Outputs(), Reader(scope)
    payoffs: list[Expectation] = []
    for key, place, text in _payoffs(spec):
        with at(*place):
            for indices, body in outputs.entries(key, text, reader):
                mean = internal("mean", len(payoffs))
                outputs.add(key, indices, mean)
                payoffs.append(Expectation(mean, lower(scope.defined(reader.read(body)))))
                if memory.exercise and len(payoffs) > 1:
                    fix = "Each has its own exercise policy, so give each a config, or use `sweep`."
                    raise ConfigError("`exercise` takes one payoff, and this is a second", fix)

    statistics = StatisticsReader(scope, outputs.meanings, lower)
    statistics.averages.update(each.symbol for each in payoffs)
    for key, text in spec.statistics.items():
        with at("statistics", key):
            for indices, body in outputs.entries(key, text, statistics):
                outputs.add(key, indices, statistics.statistic(body))
    moments = Moments(statistics.moments, first=len(payoffs))
    if not payoffs and not moments.expectations:
        fix = "Give a payoff, or a statistic such as mean(X), and check any range after 'for'."
        raise ConfigError(
            "there is nothing to estimate", fix, ("statistics" if spec.statistics else "payoff",)
        )
    warnings = [
        f"under `statistics`, '{name}' is the constant and not the output of that name. If the output is "
        "meant, rename it"
        for name in statistics.hidden_outputs
    ]
    model = replace(
        model,
        path_states=tuple(memory.path_states),
        events=(*model.events, *memory.events),
        expectations=(*payoffs, *moments.expectations),
        outputs=tuple(Output(name, substitute(x, moments.formulas)) for name, x in outputs.formulas.items()),
        centres=moments.centres,
    )
    return model, warnings


def _payoffs(spec: ProblemSpec) -> list[tuple[str, tuple[str, ...], Any]]:
    """Returns the name, the config's key and the text of each payoff."""
    if isinstance(spec.payoff, Mapping) and spec.payoff:
        return [(key, ("payoff", key), text) for key, text in spec.payoff.items()]
    if spec.payoff not in (None, {}):
        return [(DEFAULT_OUTPUT, ("payoff",), spec.payoff)]
    if spec.source != 0:
        return [(DEFAULT_OUTPUT, ("source",), 0)]
    if any(event.pay is not None for event in spec.events):
        return [(DEFAULT_OUTPUT, ("events",), 0)]
    if not spec.statistics:
        raise ConfigError(
            "`payoff` is missing", "Add it: an expression of the state at T. Or give `statistics`."
        )
    return []


class _Outputs:
    """`formulas` has the outputs so far by full name, and `meanings` has them as a statistic names them."""

    def __init__(self) -> None:
        self.formulas: dict[str, Expr] = {}
        self.meanings: dict[str, Meaning] = {}
        self._index_counts: dict[str, int] = {}

    def entries(self, key: str, text: Any, reader: Reader) -> Iterator[tuple[tuple[int, ...], Node]]:
        """Yields the indices and the expression of each output under one key, with its `for` bound."""
        indices = _split(key)[1]
        tree = parse_repeated(str(text))
        if tree.kind == "for" and not indices:
            fix = f"For several outputs, use a key name[{tree.text}]. For their total, write sum(…)."
            raise ConfigError("this 'for' would make several outputs of one name", fix)
        for body in reader.unrolled(tree):
            yield tuple(reader.scope.whole(reader.read(index), "an index") for index in indices), body

    def add(self, key: str, indices: tuple[int, ...], formula: Expr) -> None:
        family = _split(key)[0]
        name = f"{family}[{','.join(map(str, indices))}]" if indices else family
        if name in self.formulas or self._index_counts.setdefault(family, len(indices)) != len(indices):
            repeated = name if name in self.formulas else family
            raise ConfigError(f"two outputs are named '{repeated}'", "Give each a name of its own.")
        if len(self.formulas) >= limits.OUTPUTS:
            raise ConfigError(f"the problem is over the limit of {limits.OUTPUTS:,} outputs")
        self.formulas[name] = formula
        if not indices:
            self.meanings[family] = formula
        elif len(indices) == 1:
            self.meanings.setdefault(family, {})[indices[0]] = formula  # type: ignore[index]


def _split(key: str) -> tuple[str, tuple[Node, ...]]:
    """Returns the name and the index expressions of a key such as call[i]."""
    if len(key) > _LONGEST_NAME or not (match := _KEY.fullmatch(normalise(key))):
        raise ConfigError(
            f"{key[:60]!r} cannot be the name of an output",
            f"Use up to {_LONGEST_NAME} letters, digits and _, starting with a letter, as in put or call[i].",
        )
    return match["family"], parse(f"[{match['indices']}]").children if match["indices"] else ()
