"""One estimator block, on one problem, at one accuracy."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from vrcli.config import smoke
from vrcli.config.spec import Shared, names_used
from vrcli.config.validation import validated
from vrcli.errors import ConfigError, Key, at, did_you_mean
from vrcli.estimators import Estimator
from vrcli.estimators.features import UnsupportedFeature
from vrcli.estimators.registry import find_method, methods
from vrcli.problem import Problem, ProblemSpec, build_problem
from vrcli.problem.spec import canonical
from vrcli.schemes import SCHEMES
from vrcli.symbolic.algebra import digest
from vrcli.symbolic.functions import number
from vrcli.symbolic.scope import Scope, Text
from vrcli.symbolic.syntax import normalise

COMMON_KEYS = ("method", *Shared.model_fields)
DEFAULT_KEYS = ("scheme", "basis")


@dataclass(frozen=True, eq=False)
class Cell:
    """A cell is one estimator on one problem at one accuracy. `warnings` are for its user.

    `identity` is a digest of all that decides the law of its estimates, bar the code. `stream_name` names its
    random numbers, and is the same on every problem, so that a change of a parameter keeps the noise.
    `reference` is the first output's, and `references` has every true value that the config gives, by output.
    """

    label: str
    estimator: Estimator
    problem: Problem
    epsilon: float | None
    sweep: dict[str, float]
    repetitions: int
    seed: int
    reference: "float | Cell | None"
    identity: str
    warnings: tuple[str, ...] = ()
    relative: float | None = None
    """The share of each output's scale to aim at, where ε is relative."""
    stream_name: str = ""
    references: Mapping[str, float] = field(default_factory=dict)
    places: Mapping[Key, str] = field(default_factory=dict)
    """The file and line of each key that a run may find fault with."""

    @property
    def as_configured(self) -> Estimator:
        """The estimator, without what a smoke run puts around it."""
        return self.estimator.inner if isinstance(self.estimator, smoke.Eased) else self.estimator


@dataclass(frozen=True)
class Block:
    """An estimator's options as written at `key`, and the config's defaults for those it leaves out."""

    label: str
    options: Mapping[str, Any]
    key: Key
    defaults: Mapping[str, Any]
    role: str = "estimator"

    @property
    def method(self) -> type[Estimator]:
        name = self.options.get("method") or self.label
        if isinstance(name, str) and (found := find_method(canonical(name))):
            return found
        fix = did_you_mean(str(name), methods())
        if canonical(str(name)) in SCHEMES:
            fix = f"It is a scheme: write {{method: smc, scheme: {name}}}."
        elif "method" not in self.options and self.key:
            fix += " Under a label of your own, give `method`; for a method of your own, --plugin."
        raise ConfigError(f"unknown method '{name}'", fix, (*self.key, *{"method"} & self.options.keys()))

    @property
    def own(self) -> dict[str, Any]:
        return {k: value for k, value in self.options.items() if k not in COMMON_KEYS and value is not None}

    @property
    def inherited(self) -> dict[str, Any]:
        # `auto` picks its own scheme.
        taken = self.method.model_fields.keys() - ({"scheme"} if self.method.method == "auto" else set())
        return {name: value for name, value in self.defaults.items() if name in taken - self.own.keys()}

    @contextmanager
    def keyed(self) -> Iterator[None]:
        """Point an error at the option in this block, or at the default that stood in for it."""
        inherited = self.inherited
        try:
            yield
        except ConfigError as error:
            if error.key and error.key[0] in inherited:
                error.cause += f" (as the default for {self.label})"
            elif isinstance(error, UnsupportedFeature) and not self.key:
                error.key = error.feature_key
            else:
                error.key = (*self.key, *error.key)
            raise


@dataclass(frozen=True)
class Point:
    """The problem at one point of the sweep, and what all of its cells share."""

    problem: Problem
    seed: int
    sweep: dict[str, float] = field(default_factory=dict)
    is_smoke: bool = False

    @classmethod
    def of(
        cls,
        spec: ProblemSpec,
        seed: int,
        sweep: Mapping[str, Text],
        is_smoke: bool = False,
        free: Collection[str] = (),
    ) -> "Point":
        try:
            problem = build_problem(spec, sweep, free)
        except ConfigError as error:
            if error.key[:1] == ("parameters",) and error.key[1:2] and error.key[1] in sweep:
                error.key = ("sweep", *error.key[1:])
            elif sweep:
                error.cause += f" (at {', '.join(f'{name} = {value}' for name, value in sweep.items())})"
            raise
        values = {name: problem.scope.number(normalise(name)) for name in sweep}
        return cls(problem, seed, {name: _plainest(value) for name, value in values.items()}, is_smoke)

    def scope(self, epsilon: float | None) -> Scope:
        return self.problem.scope if epsilon is None else self.problem.scope.including(eps=number(epsilon))

    def cell(
        self, block: Block, epsilon: float | None, repetitions: int = 1, reference: float | Cell | None = None
    ) -> Cell:
        problem = self.problem
        if block.role == "reference" and problem.wrt:
            problem = replace(problem, wrt=())
        context = {"scope": self.scope(epsilon), "most_paths": smoke.MOST_PATHS if self.is_smoke else None}
        with block.keyed():
            if epsilon and "eps" in problem.scope.names and "eps" in names_used(block.inherited | block.own):
                raise ConfigError(
                    "'eps' could be the accuracy here, or the problem's own eps",
                    "Rename the problem's, wherever it is meant.",
                )
            estimator = validated(block.method, block.inherited | block.own, context, COMMON_KEYS)
            if self.is_smoke:
                estimator = smoke.with_few_paths(estimator)
            estimator.check(problem, epsilon)
            advice = tuple(estimator.advice(problem))
        options = estimator.model_dump(mode="json", exclude_none=True)
        is_eased = self.is_smoke and epsilon is not None and bool(estimator.left_to_choose(problem))
        deciding = (problem.fingerprint, estimator.method, options, epsilon, self.seed, block.role, is_eased)
        text = json.dumps([*deciding, _parameters_named(options, problem), *problem.wrt], sort_keys=True)
        return Cell(
            block.label,
            smoke.Eased.around(estimator) if is_eased else estimator,
            problem,
            epsilon,
            self.sweep,
            repetitions,
            self.seed,
            reference,
            hashlib.sha256(text.encode()).hexdigest(),
            advice,
            stream_name=self._stream_name(block, options, epsilon),
        )

    def _stream_name(self, block: Block, options: dict[str, Any], epsilon: float | None) -> str:
        """Returns the name of a cell's random stream, which is the same at every parameter value.

        So an option that uses a parameter counts as its text, and any other as its value.
        ε is in the name because the report's slopes take the cells of one estimator to be independent.
        """
        written = {
            name: text
            for name, text in (block.inherited | block.own).items()
            if text != options.get(name) and names_used({"option": text}) & self.problem.scope.names.keys()
        }
        naming = [self.seed, block.method.method, block.role, options | written, epsilon]
        return hashlib.sha256(json.dumps(naming, sort_keys=True).encode()).hexdigest()


def read_epsilons(given: Any, scope: Scope) -> list[float]:
    grid: list[float] = []
    for position, text in enumerate(given if isinstance(given, list) else [given]):
        with at(position) if isinstance(given, list) else at():
            entries = scope.entries(text)
            for epsilon in map(scope.value, entries if isinstance(entries, list) else [entries]):
                if epsilon <= 0:
                    fix = (
                        "A decimal number is written with a point."
                        if epsilon == 0 and text is not given
                        else ""
                    )
                    raise ConfigError(f"ε must be positive, not {epsilon:g}", fix)
                if not 1e-100 <= epsilon <= 1e100:
                    raise ConfigError(f"ε must be within the limits of 1e-100 and 1e100, not {epsilon:g}")
                if epsilon in grid:
                    raise ConfigError(f"ε = {epsilon:g} is listed twice", "Keep one.")
                grid.append(epsilon)
    if not grid:
        raise ConfigError("the list is empty", "Give it a value, or leave it out.")
    return grid


def _plainest(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _parameters_named(options: dict[str, Any], problem: Problem) -> dict[str, str]:
    """What the names in options that stay text, such as a basis, stand for. The problem may use none."""
    scope = problem.scope
    meanings = {name: scope.names[name] for name in names_used(options) & scope.names.keys()}
    return {
        name: digest(meaning.values() if isinstance(meaning, Mapping) else [meaning], scope.values)
        for name, meaning in meanings.items()
    }
