"""A config → every cell of its study, checked."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from vrcli import limits
from vrcli.config import smoke as smoking
from vrcli.config.cells import DEFAULT_KEYS, Block, Cell, Point, read_epsilons
from vrcli.config.document import Document, Source
from vrcli.config.references import given_references
from vrcli.config.spec import Shared, StudySpec, names_used, open_config
from vrcli.config.sweeps import swept_values
from vrcli.config.validation import validated
from vrcli.errors import ConfigError, Key, at, did_you_mean
from vrcli.estimators.registry import methods
from vrcli.problem.describe import describe
from vrcli.problem.spec import canonical, listed
from vrcli.regression.basis import Basis
from vrcli.symbolic import spelling
from vrcli.symbolic.syntax import normalise

REFERENCE_SHARE = 1 / 4
"""A reference block with no ε of its own aims at this share of the finest ε that it is the reference for."""

_COLUMNS = (
    "estimator",
    "epsilon",
    "repetitions",
    "mean",
    "stderr",
    "bias",
    "rmse",
    "variance",
    "seconds",
    "cost",
)
_NO_STUDY = (
    "the config has neither `estimators` nor `epsilon`, so there is no study to run",
    "Add `epsilon: 0.01` to have a method chosen, or `estimators` to name some; "
    "for one answer, use `vrmc estimate CONFIG --epsilon 0.01`.",
)
_UNSAFE_IN_NAME = re.compile(r"[/\\\x00-\x1f\x7f]|^[A-Za-z]:|^[. ]*$")


@dataclass(frozen=True)
class Study:
    """`resolved` is a config that gives the same cells; `equations` is the problem as it was understood."""

    name: str
    description: str
    cells: tuple[Cell, ...]
    resolved: dict[str, Any]
    equations: tuple[str, ...]
    warnings: tuple[str, ...]


def load_study(
    source: Source,
    overrides: Sequence[str] = (),
    only: Sequence[str] = (),
    smoke: bool = False,
    *,
    allow_empty: bool = False,
) -> Study:
    """`overrides` are "dotted.key=value" texts, and `only` the labels to keep. Raises ConfigError.

    With `allow_empty`, a config that states only a problem gives a study with no cells, and a warning.
    """
    document = open_config(source, overrides)
    with document.locating():
        spec = validated(StudySpec, document.data | ({"smoke": True} if smoke else {}))
        spec = spec.model_copy(update={"sweep": swept_values(spec)})
        name, points = _name(spec, document), _points(spec)
        estimators = _selected(_estimators(spec), only)
        if not estimators and not allow_empty:
            raise ConfigError(*_NO_STUDY)
        _check_size(spec, estimators, len(points))
        defaults = {key: document.data[key] for key in DEFAULT_KEYS if key in document.data}
        blocks = [
            Block(label, options, ("estimators", label), defaults) for label, options in estimators.items()
        ]
        every_cell = (cell for point in points for block in blocks for cell in _cells(spec, block, point))
        cells = tuple(itertools.islice(every_cell, limits.CELLS + 1))
        if len(cells) > limits.CELLS:
            raise _too_many_cells()
        if sum(cell.repetitions for cell in cells) > limits.RUNS:
            raise ConfigError(f"the study is over the limit of {limits.RUNS:,} runs", key=("repetitions",))
        _check_unused_defaults(spec, blocks, points[0])
    resolved = {"name": name} | document.data
    resolved |= {"name": name, "seed": spec.seed, "repetitions": spec.repetitions, "estimators": estimators}
    warnings = [
        *document.warnings,
        *_problem_warnings(points),
        *_sweep_warnings(spec, document),
        *_advice(cells),
    ]
    return Study(
        name,
        spec.description,
        cells,
        resolved | ({"smoke": True} if spec.smoke else {}),
        describe(points[0].problem, spec.sweep, spec.sde.calculus),
        tuple(dict.fromkeys(warnings + [". ".join(_NO_STUDY)] * (not cells))),
    )


def _name(spec: StudySpec, document: Document) -> str:
    name = spec.name if spec.name is not None else document.path.stem if document.path else "study"
    if _UNSAFE_IN_NAME.search(name) or len(name.encode(errors="replace")) > 200:
        fix = "Give a short `name` with no slashes; --out chooses where its folder goes."
        raise ConfigError(
            f"{name[:60]!r} cannot be the name of a folder inside the output folder", fix, ("name",)
        )
    return name.removesuffix(smoking.SUFFIX) + smoking.SUFFIX if spec.smoke else name


def _points(spec: StudySpec) -> list[Point]:
    sweep = smoking.shortened(spec.sweep) if spec.smoke else spec.sweep
    if math.prod(map(len, sweep.values())) > limits.CELLS:
        raise ConfigError(f"the sweep is over the limit of {limits.CELLS:,} points", key=("sweep",))
    points: dict[tuple[float, ...], Point] = {}
    for texts in itertools.product(*sweep.values()):
        point = Point.of(spec, spec.seed, dict(zip(sweep, texts, strict=True)), spec.smoke)
        if points.setdefault(tuple(point.sweep.values()), point) is not point:
            shown = ", ".join(f"{name} = {value:g}" for name, value in point.sweep.items())
            raise ConfigError(f"{shown} is listed twice", "Keep one.", ("sweep",))
    return list(points.values())


def _estimators(spec: StudySpec) -> dict[str, dict[str, Any]]:
    if not spec.estimators and spec.epsilon is None:
        return {}
    for label in spec.estimators:
        if not label.strip() or not label.isprintable() or len(label) > 200:
            raise ConfigError(f"the label {label[:60]!r} must be one short line of text", key=("estimators",))
    return {label: options or {} for label, options in (spec.estimators or {"auto": None}).items()}


def _selected(estimators: dict[str, dict[str, Any]], only: Sequence[str]) -> dict[str, dict[str, Any]]:
    kept = set() if only else set(estimators)
    for wanted in only:
        alike = {label for label in estimators if canonical(label) == canonical(wanted)}
        if not alike:
            cause = f"--only names '{wanted}', and no estimator has that label"
            raise ConfigError(cause, did_you_mean(wanted, estimators), ("estimators",))
        kept |= {wanted} & alike or alike
    return {label: options for label, options in estimators.items() if label in kept}


def _check_size(spec: StudySpec, estimators: dict[str, dict[str, Any]], points: int) -> None:
    grids = (listed(options.get("epsilon", spec.epsilon)) for options in estimators.values())
    if points * sum(map(len, grids)) > limits.CELLS:
        raise _too_many_cells()


def _too_many_cells() -> ConfigError:
    return ConfigError(f"the study is over the limit of {limits.CELLS:,} cells", key=("estimators",))


def _check_unused_defaults(spec: StudySpec, blocks: Sequence[Block], point: Point) -> None:
    if spec.basis is not None and not any("basis" in block.inherited for block in blocks):
        with at("basis"):
            validated(Basis, spec.basis, {"scope": point.scope(0.5)})
    if not blocks:
        with at("reference"):
            given_references(spec.reference, point.problem)


def _cells(spec: StudySpec, block: Block, point: Point) -> Iterator[Cell]:
    with at(*block.key):
        given = {name: value for name, value in block.options.items() if name in Shared.model_fields}
        own = validated(Shared, given)

    def setting(name: str) -> tuple[Any, Key]:
        return (getattr(own, name), (*block.key, name)) if name in given else (getattr(spec, name), (name,))

    grid: Sequence[float | None] = [None]
    epsilons, key = setting("epsilon")
    if epsilons is not None:
        with at(*key):
            grid = read_epsilons(epsilons, point.problem.scope)
            grid = smoking.coarsest(grid) if spec.smoke else grid
    written, key = setting("reference")
    with at(*key):
        references = given_references(written, point.problem)
    reference: float | Cell | None
    if references is None:
        reference = _reference_cell(written, key, block, point, min(filter(None, grid), default=None))
    else:
        reference = references.get(point.problem.model.outputs[0].name)
    text, key = setting("repetitions")
    for epsilon in grid:
        with at(*key):
            scope = point.scope(epsilon)
            if (count := scope.size(text)) < 1:
                raise ConfigError(f"it must be at least 1, not {count}")
        repetitions = min(count, smoking.REPETITIONS) if spec.smoke else count
        yield replace(point.cell(block, epsilon, repetitions, reference), references=references or {})


def _reference_cell(given: Any, key: Key, owner: Block, point: Point, finest: float | None) -> Cell:
    method = owner.method.method if len(key) > 1 else "auto"
    if len(given) == 1 and canonical(label := next(iter(given))) in methods():
        # Written as under `estimators`: {smc: {paths: 1e7}}.
        method, given, key = label, given[label] or {}, (*key, label)
    if not isinstance(given, dict) or given.get("reference") is not None:
        raise ConfigError("expected a block of an estimator's options, with no `reference` in it", key=key)
    block = Block("reference", {"method": method} | given, key, owner.defaults, role="reference")
    if given.get("epsilon") is not None:
        with at(*key):
            epsilons = validated(Shared, {"epsilon": given["epsilon"]}).epsilon
        with at(*key, "epsilon"):
            epsilon = min(read_epsilons(epsilons, point.problem.scope))
        return point.cell(block, epsilon)
    try:
        # With every size given it needs no ε, and a finer grid then does not make it run again.
        return point.cell(block, None)
    except ConfigError:
        if finest is None:
            raise
    return point.cell(block, REFERENCE_SHARE * finest)


def _problem_warnings(points: Sequence[Point]) -> tuple[str, ...]:
    """Returns the warnings of the first point that has any. Those of the others differ only in numbers."""
    return next((point.problem.warnings for point in points if point.problem.warnings), ())


def _advice(cells: Sequence[Cell]) -> Iterator[str]:
    for cell in cells:
        for each in (cell, cell.reference):
            if isinstance(each, Cell):
                yield from (f"{each.label}: {message}" for message in each.warnings)
                if isinstance(each.estimator, smoking.Eased):
                    yield "a smoke run checks the set-up: where ε needs many paths, it aims at a coarser one"


def _sweep_warnings(spec: StudySpec, document: Document) -> Iterator[str]:
    used = names_used(document.data)
    for name in spec.sweep:
        if name in _COLUMNS:
            yield f"summary.csv has a column '{name}' of its own, so the sweep's is called sweep.{name}"
        if normalise(name) not in used:
            close = spelling.misspelling_of(name, spec.parameters)
            yield f"no expression uses the sweep's '{name}'" + (f"; did you mean '{close}'?" if close else "")
        if ("parameters", name) in document.overridden:
            yield f"--set parameters.{name} has no effect under the sweep; use --set sweep.{name}=…"
    if spec.smoke and smoking.shortened(spec.sweep) != spec.sweep:
        yield f"a smoke run keeps at most {smoking.SWEEP_POINTS} points of the sweep"
