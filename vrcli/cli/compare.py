"""`vrmc compare`."""

from pathlib import Path
from typing import Annotated

import typer

from vrcli.cli import output
from vrcli.cli.options import Formats
from vrcli.errors import ConfigError

_MOST_ALARMS = 8


def compare(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="DIR", help="Two or more studies. Each is compared with the first."),
    ],
    strict: Annotated[
        bool,
        typer.Option(
            "--strict", help="Exit with 1 if estimates differ, or a counted cost is clearly higher."
        ),
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write a page, a picture and a CSV file there.")
    ] = None,
    formats: Formats = None,
) -> None:
    """Set studies side by side: two versions, machines or variants."""
    from vrcli.cli.tables import print_table
    from vrcli.report.side_by_side import SideBySide

    if formats and out is None:
        raise ConfigError("--format needs a folder to write to", "Give --out.")
    comparison = SideBySide.of(folders)
    if out is not None:
        from vrcli.report.comparison_files import write_comparison

        write_comparison(comparison, out, formats or ())
    for table in comparison.tables.values():
        print_table(table, output.console())
        print()
    for finding in comparison.findings:
        output.say((finding, "bold"))
    for warning in comparison.warnings:
        output.warn(warning)
    alarms, tell = comparison.alarms, output.complain if strict else output.warn
    for alarm in alarms[:_MOST_ALARMS]:
        tell(alarm)
    if len(alarms) > _MOST_ALARMS:
        tell(f"{len(alarms) - _MOST_ALARMS:,} more are in the tables")
    if out is not None:
        output.note(f"See {out / 'compare.html'}")
    if strict and alarms:
        raise typer.Exit(output.FAILED)
