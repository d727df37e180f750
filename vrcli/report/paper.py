"""Figures and tables as files for a paper: PDF, SVG and LaTeX."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from vrcli.files import replace_atomically
from vrcli.report.latex import latex
from vrcli.report.tables import Table

if TYPE_CHECKING:
    from vrcli.report.pictures import Drawings

_FIGURE_FORMATS = ("pdf", "svg")


def write_for_paper(
    folder: Path,
    drawings: "Drawings",
    tables: Mapping[str, Table],
    formats: Collection[str],
    captions_file: str = "captions.txt",
) -> list[str]:
    """Writes each figure and table in the formats that suit it, and returns the names of the files.

    The keys of `drawings` and `tables` are the files' stems, and so must be none of the user's text.
    """
    from vrcli.report.pictures import for_paper

    files = {f"{name}.tex": latex(table) for name, table in tables.items() if "tex" in formats}
    if kinds := [kind for kind in _FIGURE_FORMATS if kind in formats]:
        files |= for_paper(drawings, kinds, captions_file)
    for name, data in files.items():
        replace_atomically(folder / name, data)
    return list(files)
