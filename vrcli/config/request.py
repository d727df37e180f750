"""This module turns a config and an accuracy into the one cell that `vrmc estimate` runs."""

import copy
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from vrcli import limits
from vrcli.config.cells import DEFAULT_KEYS, Block, Cell, Point, read_epsilons
from vrcli.config.document import WRT, Document, Source
from vrcli.config.overrides import by_label
from vrcli.config.spec import RequestSpec, StudySpec, names_used, open_config
from vrcli.config.sweeps import swept_values
from vrcli.config.validation import validated
from vrcli.errors import ConfigError, at, did_you_mean
from vrcli.estimators.registry import find_method, methods
from vrcli.problem import Problem, ProblemSpec
from vrcli.problem.spec import canonical, inputs_listed
from vrcli.symbolic.scope import Text
from vrcli.symbolic.syntax import normalise

_SIZES = ("steps", "paths", "training_paths", "inner_paths")


def load_request(
    source: Source, epsilon: float | str, method: str = "auto", overrides: Sequence[str] = ()
) -> Cell:
    """Returns the cell of one answer, or raises ConfigError.

    `method` is a method's name, or a label of the config's `estimators`. An `epsilon` that ends in % is
    relative to each output.
    """
    return Request(source, overrides).cell(epsilon, method)


class Request:
    """A request is a config that has been read once, and can then be asked for any number of answers."""

    def __init__(self, source: Source, overrides: Sequence[str] = ()) -> None:
        self.document = document = open_config(source, overrides)
        study_keys = StudySpec.model_fields.keys() - RequestSpec.model_fields.keys()
        with document.locating():
            data = {key: value for key, value in document.data.items() if key not in study_keys}
            self.spec = validated(RequestSpec, data, also=study_keys)

    def with_wrt(self, wrt: Any) -> "Request":
        """Returns the request with these derivatives in place of the config's own, unless they are None."""
        if wrt is None:
            return self
        request = copy.copy(self)
        request.document = document = copy.copy(self.document)
        document.lines = {key: line for key, line in document.lines.items() if key[:1] != ("wrt",)}
        document.overridden = {**document.overridden, ("wrt",): WRT}
        with document.locating(), at("wrt"):
            items = list(wrt) if isinstance(wrt, Iterable) and not isinstance(wrt, str) else wrt
            try:
                request.spec = self.spec.model_copy(update={"wrt": inputs_listed(items)})
            except ValueError as error:
                raise ConfigError(str(error)) from None
        return request

    def problem(self, **keys: Any) -> Problem:
        """Returns the problem, with these values in place of some of the config's keys."""
        with self.document.locating():
            sweep, _ = _one_point(self.spec, self.document, _block(self.document, "auto"))
            return Point.of(self.spec.model_copy(update=keys), self.spec.seed, sweep).problem

    def problem_of_paths(self, horizon: float | None = None) -> Problem:
        """Returns the problem with only the keys that move a path, and perhaps with another horizon."""
        sde = self.spec.sde if horizon is None else self.spec.sde.model_copy(update={"horizon": horizon})
        return self.problem(sde=sde, payoff=0, statistics={}, discount=0, source=0, exercise=None, wrt=[])

    @cached_property
    def any_problem(self) -> Problem:
        """The problem, with a payoff of 0 if it has no output: it then still has paths."""
        spec = self.spec
        return self.problem(payoff=0) if spec.payoff is None and not spec.statistics else self.problem()

    def cell(self, epsilon: float | str, method: str = "auto", free: Collection[str] = ()) -> Cell:
        """Returns the cell of one answer. Its model makes no use of the values of the `free` parameters."""
        document, spec = self.document, self.spec
        with document.locating():
            block = _block(document, method)
            sweep, notes = _one_point(spec, document, block)
            point = Point.of(spec, spec.seed, sweep, free=free)
            text = normalise(str(epsilon))
            is_relative = text.endswith("%")
            try:
                accuracy, *others = read_epsilons(text.removesuffix("%"), point.problem.scope)
                if others:
                    cause = f"one answer needs one ε, and this list has {1 + len(others)}"
                    raise ConfigError(cause, "Choose one, or use `vrmc run` for a study over several.")
            except ConfigError as error:
                error.location = "--epsilon"
                raise
            if is_relative:
                _refuse_options_in_eps(block, point)
                cell = replace(point.cell(block, accuracy / 100), relative=accuracy / 100)
            else:
                cell = point.cell(block, accuracy)
        keys = [key for key in document.lines if key[:1] in (("events",), ("sde",))]
        cell = replace(cell, places={key: document.place(key) for key in keys})
        return replace(cell, warnings=(*document.warnings, *cell.problem.warnings, *notes, *cell.warnings))


def _refuse_options_in_eps(block: Block, point: Point) -> None:
    """An option is a number before the run starts, and a relative ε has no value until a pilot has run."""
    for name, value in (block.inherited | block.own).items():
        if "eps" in names_used({name: value}) and "eps" not in point.problem.scope.names:
            fix = "Give --epsilon as an absolute number, or this option as a number."
            with block.keyed():
                raise ConfigError("this option uses `eps`, and the accuracy is relative", fix, (name,))


def read_max_seconds(given: float | None) -> float | None:
    if given is None or (isinstance(given, int | float) and 0 < given <= limits.MAX_SECONDS):
        return given
    error = ConfigError(
        f"the time limit must be above 0 and at most {limits.MAX_SECONDS:,} seconds, not {given!r}"
    )
    error.location = "--max-seconds"
    raise error


def _block(document: Document, method: str) -> Block:
    """A study's sizes do not promise an accuracy, so they are chosen afresh unless --set gives them."""
    blocks = by_label(document.data.get("estimators"))
    blocks = blocks if isinstance(blocks, dict) else {}
    defaults = {key: document.data[key] for key in DEFAULT_KEYS if key in document.data}
    alike = (label for label in blocks if canonical(label) == canonical(method))
    if (label := method if method in blocks else next(alike, None)) is None:
        if find_method(canonical(method)) is None:
            error = ConfigError(f"unknown method '{method}'", did_you_mean(method, [*methods(), *blocks]))
            error.location = "--method"
            raise error
        return Block(canonical(method), {}, (), defaults)
    key = ("estimators", label)
    if not isinstance(given := blocks[label] or {}, dict):
        raise ConfigError("expected a block of `key: value`", key=key)
    options = {k: value for k, value in given.items() if k not in _SIZES or document.override_of((*key, k))}
    return Block(label, options, key, defaults)


def _one_point(spec: RequestSpec, document: Document, block: Block) -> tuple[dict[str, Text], list[str]]:
    """A swept name that matters takes its only value, or else its value under `parameters`."""
    problem: dict[str, Any] = {key: document.data.get(key) for key in ProblemSpec.model_fields}
    used = names_used(problem | block.inherited | block.own)
    point, notes = {}, []
    for name, values in swept_values(spec).items():
        if normalise(name) not in used or ("parameters", name) in document.overridden:
            continue
        choose = f"--set parameters.{name}=VALUE"
        if len(values) == 1:
            point[name] = values[0]
        elif name in spec.parameters:
            notes.append(
                f"the sweep is not run: {name} = {spec.parameters[name]}, as under `parameters` ({choose})"
            )
        else:
            cause = f"one answer needs one value of '{name}', and the sweep has {len(values)}"
            raise ConfigError(cause, f"Choose with {choose}, or use `vrmc run`.", ("sweep", name))
    return point, notes
