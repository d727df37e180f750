"""The pictures that a study has the data for. Importing this package loads Matplotlib."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from vrcli.report.contents import Report
from vrcli.report.pictures import complexity, estimates, multilevel, sweep
from vrcli.report.pictures.sheet import PAPER, PHONE, SCREEN, Medium, Sheet, own_style

Drawings = Mapping[str, Callable[[Medium], Sheet | None]]
"""The stem of each figure's files, and what draws it for a medium if there is anything to show."""

_KINDS = {"sweep": sweep, "estimates": estimates, "complexity": complexity, "levels": multilevel}
FILES = tuple(f"{name}.png" for name in _KINDS)


@dataclass(frozen=True)
class Picture:
    """`narrow_png` has the same panels in one column, which the page shows on a phone."""

    file: str
    caption: str
    png: bytes
    narrow_png: bytes


def drawings_of(report: Report) -> Drawings:
    return {name: partial(kind.draw, report) for name, kind in _KINDS.items()}


def draw(report: Report) -> list[Picture]:
    return for_the_page(drawings_of(report))


def for_the_page(drawings: Drawings) -> list[Picture]:
    with own_style():
        return [
            Picture(f"{name}.png", sheet.caption, sheet.file("png"), narrow.file("png"))
            for name, drawing in drawings.items()
            if (sheet := drawing(SCREEN)) and (narrow := drawing(PHONE))
        ]


def for_paper(drawings: Drawings, kinds: list[str], captions_file: str = "captions.txt") -> dict[str, bytes]:
    """Returns each figure's file of each kind by name, and one of captions for what they leave unsaid."""
    files: dict[str, bytes] = {}
    captions = []
    with own_style(PAPER):
        for name, drawing in drawings.items():
            if sheet := drawing(PAPER):
                files |= {f"{name}.{kind}": sheet.file(kind) for kind in kinds}
                captions.append(f"{name}\n{sheet.caption}\n")
    return files | ({captions_file: "\n".join(captions).encode()} if captions else {})
