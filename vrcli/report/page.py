"""report.html: everything on one page that needs no other file and no network."""

import base64
from collections.abc import Iterator, Sequence
from typing import Any

import jinja2

from vrcli.report.contents import Report
from vrcli.report.pictures import Picture
from vrcli.report.summary import describe, finest, spelt
from vrcli.report.tables import levels_table
from vrcli.report.wording import printable

_SHOWN_ELSEWHERE = {"plan", "name", "description", "equations", "warnings", "smoke"}


def page(report: Report, pictures: Sequence[Picture]) -> bytes:
    return rendered(
        "page.html.jinja",
        title=report.study.name,
        report=report,
        study=report.study,
        pictures={picture.file: picture for picture in pictures},
        levels=[levels_table(group[-1]) for group in report.ladders],
        settings=list(_settings(report)),
        facts=list(_facts({k: v for k, v in report.study.manifest.items() if k not in _SHOWN_ELSEWHERE})),
    )


def rendered(template: str, **values: Any) -> bytes:
    """Returns the page that a template of this package makes. Each extends frame.html.jinja."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("vrcli.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "printable": printable,
        "base64": lambda data: base64.b64encode(data).decode(),
        "figure_spaces": lambda cell: cell.replace(" ", "\u2007") if cell.endswith(" ") else cell,
    }
    return templates.get_template(template).render(values).encode(errors="replace")


def _settings(report: Report) -> Iterator[tuple[str, str, list[str]]]:
    """The name, the resolved sizes and any stated reasons of each estimator's finest cell."""
    for row in finest(report.rows):
        run = row.runs[0]
        reasons = run.details.get("reason")
        settings = describe({"method": run.method} | run.settings)
        yield run.cell, settings, list(map(str, reasons)) if isinstance(reasons, list) else []


def _facts(manifest: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in manifest.items():
        if isinstance(value, dict):
            yield name, ", ".join(f"{part} {spelt(fact)}" for part, fact in value.items())
        else:
            yield name, spelt(value)
