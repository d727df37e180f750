"""Journal → tables, slopes, pictures, page. Nothing here simulates, or imports SymPy."""

from pathlib import Path

from vrcli.report.contents import Report
from vrcli.report.csv_files import conclusion_csv, crossings_csv, outputs_csv, slopes_csv, summary_csv
from vrcli.study.folder import read_study, replace_or_warn

__all__ = ["Report", "write_report"]


def write_report(folder: Path | str) -> Report:
    """Rebuilds every derived file of a study's folder from its saved runs."""
    folder = Path(folder)
    report = Report.of(read_study(folder), folder)
    write_files(report)
    return report


def write_files(report: Report) -> None:
    folder = report.folder
    replace_or_warn(folder / "summary.csv", summary_csv(report.rows, report.swept))
    replace_or_warn(folder / "slopes.csv", slopes_csv(report.slopes, report.swept))
    replace_or_warn(folder / "conclusion.csv", conclusion_csv(report.comparisons, report.swept))
    replace_or_warn(folder / "crossings.csv", crossings_csv(report.comparisons, report.swept))
    if report.outputs:
        replace_or_warn(folder / "outputs.csv", outputs_csv(report.outputs, report.swept))
    else:
        (folder / "outputs.csv").unlink(missing_ok=True)
    _illustrate(report)


def _illustrate(report: Report) -> None:
    """Last, and imported late: the tables are safe on disk before Matplotlib is asked for anything."""
    from vrcli.report.page import page
    from vrcli.report.pictures import FILES, draw

    pictures = draw(report)
    for picture in pictures:
        replace_or_warn(report.folder / picture.file, picture.png)
    for stale in set(FILES) - {picture.file for picture in pictures}:
        (report.folder / stale).unlink(missing_ok=True)
    replace_or_warn(report.folder / "report.html", page(report, pictures))
