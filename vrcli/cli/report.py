"""`vrmc report`, and how any command shows a report."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vrcli.cli import output
from vrcli.cli.importing import importing
from vrcli.cli.options import Formats
from vrcli.errors import ConfigError

if TYPE_CHECKING:
    from vrcli.report.contents import Remark, Report

_MOST_REMARKS = 8
_MOST_CELLS = 3


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A study's folder, such as results/heston.")],
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LABEL", help="Show only this estimator. Repeatable; the first is the baseline."
        ),
    ] = None,
    fit_below: Annotated[
        str | None, typer.Option(metavar="EPS", help="Fit slopes where ε is at most this: 0.01 or 2^-4.")
    ] = None,
    formats: Formats = None,
) -> None:
    """Rebuild a study's tables and pictures, or write them for a paper.

    --only and --fit-below apply to what is printed and to the files of --format. The CSV and PNG files and
    the page are always of the whole study.
    """
    from vrcli.report import Report, write_files
    from vrcli.study.folder import read_study

    largest_epsilon = None if fit_below is None else _read_epsilon(fit_below)
    study, is_whole = read_study(folder), not only and fit_below is None
    chosen = Report.of(study, folder, largest_epsilon, only or ())
    write_files(chosen if is_whole else Report.of(study, folder))
    show(chosen)
    if formats:
        from vrcli.report.paper import write_for_paper
        from vrcli.report.pictures import drawings_of

        written = write_for_paper(folder, drawings_of(chosen), chosen.tables_by_name, formats)
        output.note(f"For a paper: {', '.join(written) or 'nothing to show'}")
    elif not is_whole:
        output.note("The files are of the whole study. --format pdf, svg or tex writes this choice.")
    output.note(f"See {folder}")


def _read_epsilon(text: str) -> float:
    """Reads it as a config's ε is read, so that 2^-4 and 1/3 are the very numbers of the study."""
    with importing():
        from vrcli.config.cells import read_epsilons
        from vrcli.symbolic.scope import Scope

    try:
        epsilon, *others = read_epsilons(text, Scope())
        if others:
            raise ConfigError("one ε is needed, not a list")
    except ConfigError as error:
        error.location = "--fit-below"
        raise
    return epsilon


def show(written: "Report", already_said: Sequence[str] = (), failures: bool = True) -> None:
    from vrcli.cli.tables import print_report

    print_report(written, output.console())
    news = [remark for remark in written.warnings if not any(remark.message in said for said in already_said)]
    _list(news, "")
    if failures:
        _list(written.failures, " failed")


def some(cells: Sequence[str]) -> str:
    shown = ", ".join(cells[:_MOST_CELLS])
    return f"{shown}, …" if len(cells) > _MOST_CELLS else shown


def _list(remarks: "list[Remark]", verb: str) -> None:
    for remark in remarks[:_MOST_REMARKS]:
        output.warn(f"{some(remark.cells)}{verb}: {remark.message}" if remark.cells else remark.message)
    if len(remarks) > _MOST_REMARKS:
        output.warn(f"{len(remarks) - _MOST_REMARKS:,} more are in report.html")
