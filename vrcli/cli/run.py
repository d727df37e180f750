"""`vrmc run`."""

import gc
import time
from collections import Counter
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from vrcli.cli import output
from vrcli.cli.importing import importing
from vrcli.cli.options import Overrides, Quiet, Scheduler, Workers
from vrcli.cli.report import show, some
from vrcli.display.progress import Display, roughly
from vrcli.errors import ConfigError, RunError


def run(
    configs: Annotated[list[Path], typer.Argument(metavar="CONFIG", help="YAML files, one study each.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A study goes to DIR/<name>/.")] = Path("results"),
    overrides: Overrides = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="LABEL", help="Run only this estimator. Repeatable.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    smoke: Annotated[bool, typer.Option("--smoke", help="A quick trial, written to <name>-smoke.")] = False,
    fresh: Annotated[bool, typer.Option("--fresh", help="Compute again; the old records are kept.")] = False,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit with 1 if a cell misses its ε, or estimators disagree.")
    ] = False,
    quiet: Quiet = False,
) -> None:
    """Run studies, print their tables and write their folders.

    Runs that a folder already holds are reused, so the same command resumes an interrupted study.
    """
    began = time.monotonic()
    from vrcli.execution.opening import open_executor

    failed = False
    with open_executor(workers, scheduler) as executor, ExitStack() as claims:
        if executor:
            executor.warm_up()
        with importing():
            from vrcli.report import write_report
            from vrcli.study.runner import claim, run_study, select

        selections = [select(config, overrides or (), only or (), smoke) for config in configs]
        name, count = Counter(selection.study.name for selection in selections).most_common(1)[0]
        if count > 1:
            raise ConfigError(
                f"{count} studies would be written to {out / name}", "Give each its own `name`."
            )
        if executor:
            # Matplotlib loads while the workers start. A failure shows later, once the runs are saved.
            with importing(), suppress(Exception):
                import_module("vrcli.report.pictures")
        # A collection that walked over SymPy would be added to the time of whichever run it fell in.
        gc.freeze()
        for selection in selections:
            claims.enter_context(claim(out / selection.study.name))
        for number, selection in enumerate(selections):
            name, start = selection.study.name, time.monotonic()
            for message in selection.warnings:
                output.warn(message)
            with Display(name, quiet, since=start if number else began) as display:
                counts = run_study(selection, out / name, executor, fresh, display)
            took = roughly(time.monotonic() - start)
            if number:
                print()
            report = write_report(out / name)
            show(report, already_said=selection.warnings, failures=False)
            if not quiet:
                output.note(
                    f"{counts.computed:,} runs computed in {took}, {counts.reused:,} reused: {out / name}"
                )
            if counts.failures:
                failed = True
                how_many = "1 run" if len(counts.failures) == 1 else f"{len(counts.failures):,} runs"
                cells = list(dict.fromkeys(record.cell for record in counts.failures))
                output.complain(f"{how_many} of {name} failed, in {some(cells)}")
            if strict:
                try:
                    report.require_accuracy({cell.label for cell in selection.cells})
                except RunError as error:
                    failed = True
                    output.complain(str(error))
    if failed:
        raise typer.Exit(output.FAILED)
