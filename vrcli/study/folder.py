"""Reading a study's folder: the runs of the journal that the manifest's plan asks for."""

import json
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from vrcli.errors import ConfigError
from vrcli.files import NotReplaced, replace_atomically
from vrcli.study.record import Record, cell_name, read_records

__all__ = ["Record", "StoredCell", "StoredOutput", "StoredStudy", "read_study", "replace_atomically"]

FORMAT = 1
RUNS = "runs.jsonl"
REFERENCES = "references.jsonl"
MANIFEST = "manifest.json"
CONFIG = "config.yaml"


@dataclass(frozen=True)
class StoredOutput:
    name: str
    reference: float | None
    reference_stderr: float = 0.0


@dataclass(frozen=True)
class StoredCell:
    """`runs` has the latest record of each repetition, failed or not, and is never empty.

    `outputs` lists every output in order if there are several, and is otherwise empty.
    """

    label: str
    method: str
    epsilon: float | None
    sweep: dict[str, Any]
    reference: float | None
    reference_stderr: float
    runs: list[Record]
    outputs: tuple[StoredOutput, ...] = ()


@dataclass(frozen=True)
class StoredStudy:
    name: str
    description: str
    equations: tuple[str, ...]
    manifest: dict[str, Any]
    cells: list[StoredCell]


def read_study(folder: Path | str) -> StoredStudy:
    folder = Path(folder)
    if not (folder / RUNS).is_file():
        inside = sorted(str(path.parent) for path in folder.glob(f"*/{RUNS}"))
        fix = f"Studies inside it: {', '.join(inside)}." if inside else "Give a folder that `vrmc run` wrote."
        raise ConfigError(f"{folder} has no {RUNS}", fix)
    manifest, records = read_manifest(folder), read_records(folder / RUNS)
    if "plan" in manifest:
        about = manifest
        try:
            cells = _planned_cells(manifest["plan"], records, read_records(folder / REFERENCES))
        except (KeyError, TypeError):
            raise ConfigError(f"the plan in {folder / MANIFEST} is damaged", "Run the study again.") from None
    else:
        if not manifest and (folder / MANIFEST).exists():
            cause = f"{folder / MANIFEST} is damaged, so computed references are left out"
            warnings.warn(f"{cause}. Running the study again rewrites it.", stacklevel=2)
        about = read_config(folder) | manifest
        cells = _unplanned_cells(records, about)
    name, description = about.get("name") or folder.resolve().name, about.get("description") or ""
    return StoredStudy(str(name), str(description), tuple(about.get("equations", ())), manifest, cells)


def read_manifest(folder: Path) -> dict[str, Any]:
    """Empty if it is missing or damaged."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    if not isinstance(manifest, dict):
        return {}
    if manifest.get("format", FORMAT) != FORMAT:
        raise ConfigError(
            f"{folder} is in format {manifest['format']!r}, and this release knows format {FORMAT}",
            "Upgrade vrcli.",
        )
    return manifest


def _planned_cells(
    plan: list[dict[str, Any]], records: list[Record], references: list[Record]
) -> list[StoredCell]:
    latest: dict[tuple[str, str], dict[int, Record]] = defaultdict(dict)
    for record in records:
        latest[record.key, record.cell][record.repetition] = record
    computed = {record.key: record for record in references if record.ok}
    cells = []
    for entry in plan:
        label, epsilon, sweep = entry["estimator"], entry["epsilon"], entry["sweep"]
        found = latest[entry["key"], cell_name(label, epsilon, sweep)]
        runs = [found[repetition] for repetition in sorted(found) if repetition < entry["repetitions"]]
        reference, stderr = entry["reference"], 0.0
        if block := computed.get(entry["reference_key"]):
            reference, stderr = block.estimate, block.stderr or 0.0
        if runs:
            outputs = _outputs(entry.get("outputs", {}), block)
            cells.append(StoredCell(label, entry["method"], epsilon, sweep, reference, stderr, runs, outputs))
    return cells


def _outputs(stated: dict[str, float | None], block: Record | None) -> tuple[StoredOutput, ...]:
    """Returns the outputs with their references: those of the block's run, or else those that are stated."""
    if block is None or not stated:
        return tuple(StoredOutput(name, stated[name]) for name in stated)
    first, *others = stated
    computed = {name: block.outputs.get(name, {}) for name in others}
    return (
        StoredOutput(first, block.estimate, block.stderr or 0.0),
        *(
            StoredOutput(name, each.get("estimate"), each.get("stderr") or 0.0)
            for name, each in computed.items()
        ),
    )


def _unplanned_cells(records: list[Record], config: dict[str, Any]) -> list[StoredCell]:
    """With no plan, a cell is its most recent runs, and only a reference that is a plain number is known."""
    key_of = {record.cell: record.key for record in records}
    latest: dict[str, dict[int, Record]] = defaultdict(dict)
    for record in records:
        if record.key == key_of[record.cell]:
            latest[record.cell][record.repetition] = record
    cells = []
    for found in latest.values():
        runs = [found[repetition] for repetition in sorted(found)]
        run = runs[0]
        reference = _stated_reference(config, run.estimator)
        cells.append(StoredCell(run.estimator, run.method, run.epsilon, run.sweep, reference, 0.0, runs))
    return cells


def _stated_reference(config: dict[str, Any], label: str) -> float | None:
    estimators = config.get("estimators")
    options = estimators.get(label) if isinstance(estimators, dict) else None
    stated = options if isinstance(options, dict) and "reference" in options else config
    try:
        return float(stated["reference"])
    except (KeyError, TypeError, ValueError):
        return None


def read_config(folder: Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load((folder / CONFIG).read_bytes())
    except (FileNotFoundError, ValueError, yaml.YAMLError):
        return {}
    return config if isinstance(config, dict) else {}


def replace_or_warn(path: Path, data: bytes) -> None:
    """Replaces a file that can be rebuilt. One that a spreadsheet holds open must not stop the others."""
    try:
        replace_atomically(path, data)
    except NotReplaced as error:
        warnings.warn(
            f"{path} is out of date: it could not be replaced ({error.strerror}). "
            f"Close any program that has it open, and run `vrmc report {path.parent}`.",
            stacklevel=2,
        )
