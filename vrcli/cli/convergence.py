"""`vrmc convergence`."""

import json
import os
import time
from pathlib import Path
from typing import Annotated

import typer

from vrcli.cli import output
from vrcli.cli.importing import importing
from vrcli.cli.options import Formats, Overrides, Quiet, Scheduler, Workers
from vrcli.display.progress import Display
from vrcli.errors import ConfigError


def _whole_number(text: str) -> int:
    """Reads 100000 and 1e5 alike."""
    try:
        if (value := float(text)).is_integer():
            return int(value)
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number.")


def convergence(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML file with the problem's keys.")],
    schemes: Annotated[
        list[str] | None,
        typer.Option("--scheme", metavar="S", help="Repeatable.  [default: the config's, or euler]"),
    ] = None,
    levels: Annotated[
        int | None, typer.Option(metavar="L", help="Halve the step L times.  [default: up to 8,192 steps]")
    ] = None,
    paths: Annotated[
        int | None,
        typer.Option(metavar="N", parser=_whole_number, help="Paths on each level.  [default: by its cost]"),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="Steps of level 0.  [default: the fewest that are stable]")
    ] = None,
    measured: Annotated[
        str | None,
        typer.Option("--output", metavar="NAME", help="The output to measure.  [default: the first]"),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The files' folder.  [default: results/<config>-convergence]"),
    ] = None,
    formats: Formats = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object, and write files only if asked to.")
    ] = False,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Measure schemes' weak and strong orders, with Giles's multilevel diagnostics."""
    began = time.monotonic()
    with importing():
        from vrcli.cli.tables import print_table
        from vrcli.config.request import Request
        from vrcli.convergence.experiment import Experiment, Sizes
        from vrcli.convergence.tables import tables
        from vrcli.execution.opening import open_executor

    sizes = Sizes(levels, paths, steps)
    experiment = Experiment.of(Request(config, overrides or ()), schemes or (), measured, sizes)
    if out is None and (formats or not as_json):
        out = Path("results") / f"{config.stem}-convergence"
    if out:
        _require_writable(out)
    with open_executor(workers, scheduler) as executor, Display(config.stem, quiet, since=began) as display:
        result = experiment.run(executor, display)
    if as_json:
        print(json.dumps(result.as_dict(), allow_nan=False), flush=True)
    else:
        for number, table in enumerate(tables(result).values()):
            if number:
                print()
            print_table(table, output.console())
    for message in result.warnings:
        output.warn(message)
    if out:
        from vrcli.convergence.files import write_files

        out.mkdir(parents=True, exist_ok=True)
        written = write_files(result, f"Convergence of {config.stem}", out, formats or ())
        if not quiet:
            output.note(f"Wrote {', '.join(written)} to {out}")


def _require_writable(folder: Path) -> None:
    """Refuses a folder before the work is done, and without making it."""
    nearest = next(each for each in (folder.absolute(), *folder.absolute().parents) if each.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise ConfigError(f"cannot write to {folder}", "Choose another --out.")
