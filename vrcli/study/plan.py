"""From a study's cells and its journals to the runs that are still missing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from vrcli.config import Cell
from vrcli.execution.version import digest, method_version, scheme_versions
from vrcli.problem import Problem
from vrcli.study.journal import Journal
from vrcli.study.record import Record, plain
from vrcli.study.runs import Recipe, streams


@dataclass(eq=False)
class Job:
    """A cell's repetitions that are `waiting` to be given out, and the number not yet in the journal.

    `pace` is the wall time of one on one core, once known.
    """

    problem: Problem
    recipe: Recipe
    journal: Journal
    repetitions: int
    waiting: list[int]
    pace: float | None = None
    is_reference: bool = False
    unfinished: int = field(init=False)

    def __post_init__(self) -> None:
        self.unfinished = len(self.waiting)


def key_of(cell: Cell, code: str | None = None) -> str:
    """Returns the key of the cell's runs under today's code, or under the code with that digest."""
    estimator = cell.as_configured
    versions = [method_version(type(estimator), code), *scheme_versions(estimator.scheme)]
    return digest(cell.identity, cell.stream_name, *versions)


def recipe_of(cell: Cell) -> Recipe:
    blank = Record(
        estimator=cell.label,
        method=cell.estimator.method,
        epsilon=cell.epsilon,
        sweep=plain(cell.sweep),
        key=key_of(cell),
    )
    return Recipe(cell.estimator, cell.epsilon, *streams(cell.stream_name, cell.seed), blank)


def plan_entry(cell: Cell) -> dict[str, Any]:
    """A cell as the manifest holds it."""
    blank, reference = recipe_of(cell).blank, cell.reference
    names = [output.name for output in cell.problem.model.outputs]
    return {
        **{name: getattr(blank, name) for name in ("estimator", "method", "epsilon", "sweep", "key")},
        "repetitions": cell.repetitions,
        "reference": None if isinstance(reference, Cell) else reference,
        "reference_key": key_of(reference) if isinstance(reference, Cell) else None,
        **({"outputs": {name: cell.references.get(name) for name in names}} if len(names) > 1 else {}),
    }


def reference_jobs(blocks: Iterable[Cell], journal: Journal, fresh: bool) -> list[Job]:
    """One run for each distinct reference block."""
    known = set() if fresh else {record.key for record in journal.records if record.ok}
    return [
        Job(
            cell.problem,
            recipe_of(cell),
            journal,
            1,
            [] if key in known else [0],
            is_reference=True,
        )
        for key, cell in {key_of(block): block for block in blocks}.items()
    ]


def cell_jobs(cells: Sequence[Cell], journal: Journal, fresh: bool) -> list[Job]:
    """A run that is stored under another label is written again under this one, and not computed."""
    stored = [] if fresh else journal.records
    latest = {(record.key, record.cell, record.repetition): record for record in stored}
    finished = {(record.key, record.repetition): record for record in latest.values() if record.ok}
    jobs = []
    for cell in cells:
        recipe = recipe_of(cell)
        blank, name, waiting, seconds = recipe.blank, recipe.blank.cell, [], None
        for repetition in range(cell.repetitions):
            if (twin := finished.get((blank.key, repetition))) is None:
                waiting.append(repetition)
                continue
            seconds = twin.seconds
            if not ((own := latest.get((blank.key, name, repetition))) and own.ok):
                renamed = replace(twin, estimator=blank.estimator, epsilon=blank.epsilon, sweep=blank.sweep)
                journal.append([renamed])
        jobs.append(Job(cell.problem, recipe, journal, cell.repetitions, waiting, seconds))
    return jobs
