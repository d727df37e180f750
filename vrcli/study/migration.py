"""This module carries the runs of a folder that an earlier release wrote over to today's keys.

A key includes a digest of the code, so a new release would otherwise compute every stored run again. The
folder's config.yaml is read with today's code, and each of its cells is paired by name with an entry of the
manifest's plan, which has the old key.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from vrcli.config import Cell, load_study
from vrcli.errors import ConfigError
from vrcli.execution.version import code_version, plugin_classes, source_files
from vrcli.study.folder import CONFIG, MANIFEST, REFERENCES, RUNS, read_manifest
from vrcli.study.journal import Journal
from vrcli.study.plan import key_of
from vrcli.study.record import cell_name, plain
from vrcli.study.releases import release_with

# A release writes config.yaml just before the manifest. A copy of the folder may reverse their order, and
# the coarsest file times in use (FAT's) are 2 s apart.
_COPYING_SECONDS = 2.0
_STATED_NUMBER = re.compile(r"([^\s,]+) = (-?\d[\d.]*(?:e[-+]?\d+)?)(?=,|$| \()")


@dataclass(frozen=True)
class Migration:
    """The numbers of finished runs, references included, that were and were not carried over."""

    release: str
    carried: int
    left: int

    def __str__(self) -> str:
        message = (
            f"{self.carried:,} runs of vrmc {self.release} are carried over, "
            "with the error bars that it gave and the times that they took"
        )
        if self.left:
            message += f"; {self.left:,} are not, since their answers may be wrong or their inputs changed"
        return f"{message}. --fresh computes every run again."


def migrate(folder: Path) -> Migration | None:
    """Appends a copy of each sound run under its new key. Returns None if no earlier release left runs.

    Call it under the folder's lock, before config.yaml and the manifest are replaced.
    """
    manifest = read_manifest(folder)
    try:
        code = manifest["versions"]["code"]
        if code == code_version() or not (release := release_with(code)):
            return None
        planned = {entry[name] for entry in manifest["plan"] for name in ("key", "reference_key")}
        written = datetime.fromisoformat(manifest["written"]).timestamp()
        pairs = list(_paired_cells(folder, manifest))
    except (KeyError, TypeError, ValueError):
        return None  # The manifest is missing or damaged, so nothing says what the stored runs were of.
    new_keys = {
        old_key: key_of(cell)
        for old_key, cell in pairs
        if not any(fault(cell) for fault in release.faults)
        and (
            key_of(cell, code) == old_key if release.keys_can_be_formed else _plugins_are_older(cell, written)
        )
    }
    origin = {"release": release.version}
    carried = left = 0
    for path in (folder / REFERENCES, folder / RUNS):
        if not path.exists():
            continue
        with closing(Journal(path)) as journal:
            latest = {(record.key, record.cell, record.repetition): record for record in journal.records}
            finished = [record for record in latest.values() if record.ok and record.key in planned]
            # A run that was carried over before keeps the name of the release that computed it.
            copies = [
                replace(record, key=new_keys[record.key], details={**origin, **record.details})
                for record in finished
                if record.key in new_keys
            ]
            # Some are there already if an earlier migration was cut short.
            journal.append(copy for copy in copies if (copy.key, copy.cell, copy.repetition) not in latest)
        carried += len(copies)
        left += len(finished) - len(copies)
    return Migration(release.version, carried, left) if carried or left else None


def _paired_cells(folder: Path, manifest: Mapping[str, Any]) -> Iterator[tuple[str, Cell]]:
    """Yields each old key, with the cell or the reference block that it stood for."""
    config = folder / CONFIG
    if not config.is_file():
        return
    if config.stat().st_mtime > (folder / MANIFEST).stat().st_mtime + _COPYING_SECONDS:
        return  # It has been edited, and no longer says what the runs were of.
    plan = {
        cell_name(entry["estimator"], entry["epsilon"], entry["sweep"]): entry for entry in manifest["plan"]
    }
    # Label by label, so that a plugin that is no longer installed costs only its own runs.
    for label in dict.fromkeys(entry["estimator"] for entry in plan.values()):
        try:
            study = load_study(config, only=[label])
        except ConfigError:
            continue
        if not _state_the_same_numbers(manifest["equations"], study.equations):
            return
        for cell in study.cells:
            entry = plan.get(cell_name(cell.label, cell.epsilon, plain(cell.sweep)))
            if entry is None or entry["method"] != cell.estimator.method:
                continue
            yield entry["key"], cell
            if entry["reference_key"] and isinstance(cell.reference, Cell):
                yield entry["reference_key"], cell.reference


def _state_the_same_numbers(stored: Iterable[str], current: Iterable[str]) -> bool:
    """Returns whether two descriptions of a problem agree on each `name = number` that both have.

    This finds an edited parameter, initial value or horizon even where a copy has reset the files' times.
    """
    before, now = (
        {name: float(value) for line in lines for name, value in _STATED_NUMBER.findall(line)}
        for lines in (stored, current)
    )
    return all(before[name] == now[name] for name in before.keys() & now.keys())


def _plugins_are_older(cell: Cell, written: float) -> bool:
    """Returns whether the files of every plugin behind the cell are older than a study begun at `written`.

    This is the evidence that is left where today's code cannot form the cell's old key.
    """
    for plugin in plugin_classes(type(cell.as_configured)):
        times = [file.stat() for file in source_files(plugin)]
        # `written` is rounded down to a second. An installer can set a file's mtime back, but not its ctime.
        if not times or any(max(each.st_mtime, each.st_ctime) >= written + 1 for each in times):
            return False
    return True
