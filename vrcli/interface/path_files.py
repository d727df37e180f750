"""This module writes sample paths to a file, and sums them up in a few lines."""

import csv
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from vrcli.display.answer import aligned
from vrcli.kernels import Array

_MOST_SUMMARISED = 24


def write_csv(path: Path, times: Array, arrays: Mapping[str, Array]) -> None:
    """A line is one path at one time. Names are identifiers, which no spreadsheet takes for formulas."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([".path" if "path" in arrays else "path", "t", *arrays])
        for number, rows in enumerate(zip(*arrays.values(), strict=True), 1):
            writer.writerows([number, *line] for line in np.column_stack([times, *rows]).tolist())


def write_npz(path: Path, times: Array, arrays: Mapping[str, Array]) -> None:
    """The times are under `times`, and under `t`, which no variable can be called."""
    # `numpy.savez` would take a state called `file` for its own argument.
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in {"times": times, "t": times, **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def summary(title: str, times: Array, arrays: Mapping[str, Array], remark: str) -> list[str]:
    """Returns a heading, and a table of each variable's distribution at the last time."""
    count = len(next(iter(arrays.values())))
    span = (
        f"{len(times):,} times from {times[0]:.6g} to {times[-1]:.6g}"
        if len(times) > 1
        else f"t = {times[0]:.6g}"
    )
    rows = [[f"At t = {times[-1]:.6g}", "Mean", "Std", "5%", "Median", "95%"]]
    with np.errstate(all="ignore"):
        for name, array in list(arrays.items())[:_MOST_SUMMARISED]:
            last = array[:, -1]
            figures = (last.mean(), last.std() if np.ptp(last) else 0, *np.quantile(last, [0.05, 0.5, 0.95]))
            rows.append([name, *(f"{figure:.5g}" for figure in figures)])
    more = [f"… ({len(arrays):,} variables in all)"] if len(arrays) > _MOST_SUMMARISED else []
    return [
        f"{count:,} path{'s' if count != 1 else ''} of {title} at {span} ({remark})",
        *aligned(rows),
        *more,
    ]
