"""Running a study into its folder."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from vrcli.config import Cell, Study, load_study
from vrcli.config.document import Source
from vrcli.display.watcher import Watcher
from vrcli.errors import ConfigError
from vrcli.execution.executor import Executor
from vrcli.study.dispatch import dispatch
from vrcli.study.folder import CONFIG, MANIFEST, REFERENCES, RUNS, read_manifest
from vrcli.study.journal import Journal
from vrcli.study.ledger import Ledger
from vrcli.study.lock import Locked, locked
from vrcli.study.manifest import describe_study
from vrcli.study.migration import migrate
from vrcli.study.plan import cell_jobs, reference_jobs
from vrcli.study.record import Record


@dataclass(frozen=True)
class Selection:
    """`cells` are to be run. The folder describes the whole `study`, so other stored runs are reported."""

    study: Study
    cells: Sequence[Cell]
    warnings: Sequence[str]


@dataclass(frozen=True)
class Counts:
    computed: int
    reused: int
    failures: Sequence[Record]


def select(source: Source, overrides: Sequence[str], only: Sequence[str], smoke: bool) -> Selection:
    whole = chosen = load_study(source, overrides, only, smoke)
    if only:
        # An estimator that is left out may be left out because it cannot run.
        with suppress(ConfigError):
            whole = load_study(source, overrides, (), smoke)
    return Selection(whole, chosen.cells, chosen.warnings)


@contextmanager
def claim(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The lock is freed however this process ends."""
    if (folder / CONFIG).exists() and not any((folder / name).exists() for name in (RUNS, MANIFEST)):
        fix = "Choose another `name` or --out."
        raise ConfigError(f"{folder} is not a study's folder, and its {CONFIG} would be overwritten", fix)
    with ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(locked(folder))
        except Locked as wait:
            fix = f"{wait}, or choose another `name` or --out."
            raise ConfigError(
                f"{folder} is locked: another `vrmc run` is already writing to it", fix
            ) from None
        except OSError as error:
            raise ConfigError(
                f"cannot write to {folder}: {error.strerror}", "Choose another --out."
            ) from None
        read_manifest(folder)
        yield


def run_study(
    selection: Selection, folder: Path, executor: Executor | None, fresh: bool, watcher: Watcher
) -> Counts:
    """Computes what the claimed folder lacks. If it is cut short, the exception notes what is saved."""
    if (migration := migrate(folder)) and not fresh:
        watcher.warn(f"{folder}: {migration}")
    with ExitStack() as journals:
        runs = journals.enter_context(closing(Journal(folder / RUNS)))
        describe_study(folder, selection.study, executor)
        jobs = cell_jobs(selection.cells, runs, fresh)
        if blocks := [cell.reference for cell in selection.cells if isinstance(cell.reference, Cell)]:
            references = journals.enter_context(closing(Journal(folder / REFERENCES)))
            jobs = [*reference_jobs(blocks, references, fresh), *jobs]
        ledger = Ledger(jobs, executor.size if executor else 1, watcher)
        try:
            dispatch(jobs, executor, ledger)
        except (KeyboardInterrupt, OSError) as error:
            error.add_note(
                f"{ledger.saved:,} of {ledger.total:,} runs are saved in {folder}. "
                f"Run it again{' without --fresh' if fresh else ''} to go on from there."
            )
            raise
    return Counts(ledger.computed, ledger.reused, ledger.failures)
