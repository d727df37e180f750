"""The files of `vrmc convergence`."""

import json
from collections.abc import Collection
from functools import partial
from pathlib import Path

from vrcli.convergence.picture import draw
from vrcli.convergence.results import Convergence, level_as_dict
from vrcli.convergence.tables import tables
from vrcli.files import replace_atomically
from vrcli.report.csv_files import csv_file
from vrcli.report.paper import write_for_paper
from vrcli.report.pictures.sheet import SCREEN, own_style


def write_files(convergence: Convergence, title: str, folder: Path, formats: Collection[str]) -> list[str]:
    """Returns the names of the files that it has written."""
    lines = [
        {"scheme": scheme.name, **level_as_dict(number, level)}
        for scheme in convergence.schemes
        for number, level in enumerate(scheme.levels)
    ]
    with own_style():
        files = {
            "convergence.json": json.dumps(convergence.as_dict(), indent=1, allow_nan=False).encode() + b"\n",
            "convergence.csv": csv_file(list(lines[0]), [list(line.values()) for line in lines]),
            "convergence.png": draw(convergence, title, SCREEN).file("png"),
        }
    for name, data in files.items():
        replace_atomically(folder / name, data)
    drawings = {"convergence": partial(draw, convergence, title)}
    return [*files, *write_for_paper(folder, drawings, tables(convergence), formats)]
