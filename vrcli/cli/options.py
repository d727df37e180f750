"""Options that several commands take."""

from enum import StrEnum
from typing import Annotated

import typer


class Format(StrEnum):
    PDF = "pdf"
    SVG = "svg"
    TEX = "tex"


Formats = Annotated[
    list[Format] | None,
    typer.Option(
        "--format", metavar="F", case_sensitive=False, help="For a paper: pdf, svg or tex. Repeatable."
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a dotted key; the value is YAML. Repeatable."),
]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="Processes to use.  [default: the usable cores]")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="No progress: only results, warnings and errors.")]
