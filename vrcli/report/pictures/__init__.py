"""The pictures that a study has the data for. Importing this package loads Matplotlib."""

from dataclasses import dataclass

from vrcli.report.contents import Report
from vrcli.report.pictures import complexity, estimates, multilevel, sweep
from vrcli.report.pictures.sheet import own_style

_KINDS = {"sweep": sweep, "estimates": estimates, "complexity": complexity, "levels": multilevel}
FILES = tuple(f"{name}.png" for name in _KINDS)


@dataclass(frozen=True)
class Picture:
    """`narrow_png` has the same panels in one column, which the page shows on a phone."""

    file: str
    caption: str
    png: bytes
    narrow_png: bytes


def draw(report: Report) -> list[Picture]:
    with own_style():
        return [
            Picture(file, kind.CAPTION, sheet.png(), kind.draw(report, is_narrow=True).png())
            for file, kind in zip(FILES, _KINDS.values(), strict=True)
            if (sheet := kind.draw(report))
        ]
