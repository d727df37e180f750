"""`vrmc paths`."""

from pathlib import Path
from typing import Annotated

import typer

from vrcli.cli import output
from vrcli.cli.importing import importing
from vrcli.cli.options import Overrides
from vrcli.interface.paths import MOST_PANELS, PICTURES, kind_of_file


def paths(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML file with the problem's keys.")],
    count: Annotated[int, typer.Option("--count", "-n", metavar="N", help="The number of paths.")] = 1000,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "-o",
            metavar="FILE",
            help="A .png, .svg, .csv or .npz file.  [default: <config>_paths.png]",
        ),
    ] = None,
    names: Annotated[
        list[str] | None, typer.Option("--name", metavar="NAME", help="Keep only this variable. Repeatable.")
    ] = None,
    times: Annotated[
        int | None,
        typer.Option(metavar="N", help="See the paths on N equal intervals.  [default: 200, and the dates]"),
    ] = None,
    steps: Annotated[
        int | None, typer.Option(metavar="N", help="Time steps of the simulation.  [default: from a pilot]")
    ] = None,
    overrides: Overrides = None,
) -> None:
    """Draw sample paths with their mean and quantile bands, or save them."""
    out = out or Path(f"{config.stem}_paths.png")
    most_variables = MOST_PANELS if kind_of_file(out) in PICTURES else None
    with importing():
        from vrcli.config.request import Request
        from vrcli.interface.path_sampling import sample_paths

    request = Request(config, overrides or ())
    sample = sample_paths(request, config.stem, count, times, names or None, steps, most_variables)
    sample.save(out)
    messages, sample.warnings = sample.warnings, ()
    output.say((f"{sample!r}\nWrote {out}", ""))
    for message in messages:
        output.warn(message)
