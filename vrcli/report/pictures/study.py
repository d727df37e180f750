"""What the pictures of one study have in common: their heading, and the look of each estimator."""

from typing import Any

from vrcli.report.contents import Report
from vrcli.report.pictures.sheet import Medium
from vrcli.report.wording import printable

# A longer description is a paragraph, and the study's name serves as the title.
_LONGEST_TITLE = 400


def heading(report: Report, *remarks: str) -> dict[str, Any]:
    """Returns the `title` and the `remarks` of a sheet."""
    description = printable(report.study.description)
    return {
        "title": description if 0 < len(description) <= _LONGEST_TITLE else report.study.name,
        "remarks": [report.measured_output and f"output {report.measured_output}", *remarks],
    }


def style_of(report: Report, estimator: str, medium: Medium) -> dict[str, Any]:
    """Returns a style that is the same in every picture of a study, whichever estimators are chosen."""
    return medium.style(report.estimators.index(estimator))
