"""The picture of paths has a panel for each variable: a few paths, the mean, and two quantile bands."""

import io
import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from vrcli.display.output import inert
from vrcli.kernels import Array
from vrcli.report.pictures.sheet import FAINT, INK, first_of, own_style
from vrcli.report.wording import shortened

# More paths than this hide the bands, and each other.
_DRAWN_PATHS = 6
_BAND, _PATHS = "#0072B2", ("#D55E00", "#009E73", "#CC79A7", "#E69F00", "#7B3294", "#8C564B")
_WIDTH, _DPI, _HEADER = 9.0, 130, 0.9


def picture(title: str, times: Array, arrays: Mapping[str, Array], kind: str, panels: int) -> bytes:
    """Returns a "png" or "svg" file of the first variables."""
    names = list(arrays)[:panels]
    columns = 1 if len(names) <= 2 else 2 if len(names) <= 6 else 3
    rows, count = math.ceil(len(names) / columns), len(arrays[names[0]])
    height = 3.6 if len(names) == 1 else 2.3
    with own_style(), np.errstate(all="ignore"):
        figure = Figure((_WIDTH, _HEADER + rows * height), _DPI, layout=ConstrainedLayoutEngine(w_pad=0.12))
        for number, name in enumerate(names, 1):
            axes = figure.add_subplot(rows, columns, number)
            if name == "stopped" and len(names) > 1:
                axes.plot(times, arrays[name].mean(axis=0), color=INK, linewidth=1.8)
                axes.set_title("stopped (share of the paths)", loc="left")
            else:
                _draw(axes, times, arrays[name])
                axes.set_title(shortened(name, 30), loc="left")
                legend = axes.get_legend_handles_labels()
            axes.margins(x=0)
            if number > len(names) - columns:
                axes.set_xlabel("t")
        remark = first_of(len(names), len(arrays), "variables")
        heading = f"{shortened(inert(title), 50)}: {count:,} path{'s' if count != 1 else ''}"
        figure.suptitle(", ".join(filter(None, [heading, remark])), x=0.01, ha="left", size=11, weight="bold")
        figure.legend(
            *legend,
            loc="outside lower center",
            ncols=4,
            labelcolor=FAINT,
            borderaxespad=0.5,
        )
        metadata = {"Software": None} if kind == "png" else {"Date": None, "Creator": None}
        figure.savefig(data := io.BytesIO(), format=kind, metadata=metadata)
    return data.getvalue()


def _draw(axes: Axes, times: Array, values: Array) -> None:
    marker = "o" if len(times) == 1 else None
    # A quantile copies its argument, so it is given one time and not all the paths.
    low, lower, upper, high = np.transpose([np.quantile(now, [0.05, 0.25, 0.75, 0.95]) for now in values.T])
    axes.plot(times, values.mean(axis=0), color=INK, linewidth=1.8, marker=marker, zorder=3, label="mean")
    axes.fill_between(times, lower, upper, color=_BAND, alpha=0.25, linewidth=0, label="25% to 75%")
    axes.fill_between(times, low, high, color=_BAND, alpha=0.14, linewidth=0, label="5% to 95%")
    drawn = values[:_DRAWN_PATHS]
    for number, (path, colour) in enumerate(zip(drawn, _PATHS, strict=False)):
        label = None if number else f"{len(drawn)} of the paths"
        axes.plot(times, path, color=colour, linewidth=0.7, alpha=0.85, marker=marker, label=label)
