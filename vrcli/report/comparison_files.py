"""The files of a comparison. Their names all begin with `compare`, so they can lie in a study's folder."""

from collections.abc import Collection
from functools import partial
from pathlib import Path

from vrcli.errors import ConfigError
from vrcli.files import replace_atomically
from vrcli.report.contents import Remark
from vrcli.report.page import rendered
from vrcli.report.paper import write_for_paper
from vrcli.report.pictures import changes, for_the_page
from vrcli.report.side_by_side import SideBySide


def write_comparison(comparison: SideBySide, folder: Path, formats: Collection[str] = ()) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ConfigError(f"cannot write to {folder}: {error.strerror}", "Choose another --out.") from None
    replace_atomically(folder / "compare.csv", comparison.csv())
    drawings = {"compare": partial(changes.draw, comparison)}
    (picture,) = for_the_page(drawings)
    replace_atomically(folder / picture.file, picture.png)
    page = rendered(
        "compare.html.jinja",
        title="Comparison of " + ", ".join(dict.fromkeys(side.study.name for side in comparison.sides)),
        comparison=comparison,
        pictures=[picture],
        alarms=[Remark(message, 0, []) for message in comparison.alarms],
        warnings=[Remark(message, 0, []) for message in comparison.warnings],
    )
    replace_atomically(folder / "compare.html", page)
    write_for_paper(folder, drawings, comparison.tables, formats, "compare_captions.txt")
