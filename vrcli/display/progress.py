"""Progress on stderr: a live bar on a terminal, and a plain line now and then anywhere else."""

import time
from typing import Any, Self

from vrcli.display import output
from vrcli.display.watcher import Watcher

_LONG_SECONDS = 30.0
_FIRST_LINE_SECONDS = 10.0
_MOST_SECONDS_BETWEEN_LINES = 600.0
_UNITS = (("years", 31_557_600), ("days", 86_400), ("hours", 3_600), ("minutes", 60))


def roughly(seconds: float) -> str:
    for unit, length in _UNITS:
        if seconds >= 2 * length:
            return (
                f"{seconds / length:,.0f} {unit}"
                if seconds >= 10 * length
                else f"{seconds / length:.1f} {unit}"
            )
    return f"{seconds:.0f} seconds" if seconds >= 1.5 else "1 second"


class Display(Watcher):
    """With `advice`, a long wait is announced as soon as it is forecast, and again if it grows a lot."""

    def __init__(self, title: str, quiet: bool, advice: str = "") -> None:
        self._title = " ".join(output.inert(title).split())
        self._quiet = quiet
        self._advice = advice
        self._start = time.monotonic()
        self._next_line = _FIRST_LINE_SECONDS
        self._next_announcement = _LONG_SECONDS
        self._bar: Any = None

    def __enter__(self) -> Self:
        if not self._quiet and output.is_terminal(stderr=True) and output.console(stderr=True).is_interactive:
            from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

            self._bar = Progress(
                TextColumn("{task.description}", style="bold", markup=False),
                BarColumn(24),
                TimeElapsedColumn(),
                TextColumn("{task.fields[state]}", markup=False),
                console=output.console(stderr=True),
                transient=True,
                redirect_stdout=False,
                refresh_per_second=3,
            )
            self._task = self._bar.add_task(self._title, total=None, state="")
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def progress(self, note: str, remaining: float | None) -> None:
        if self._quiet:
            return
        elapsed = time.monotonic() - self._start
        state = note if remaining is None else f"{note}, about {roughly(remaining)} left"
        if self._advice and remaining is not None and remaining > self._next_announcement:
            output.note(f"Forecast: this will take about {roughly(remaining)}. {self._advice}")
            self._next_announcement = 3 * (elapsed + remaining)
        if self._bar:
            total = None if remaining is None else elapsed + remaining + 0.1
            self._bar.update(self._task, completed=elapsed, total=total, state=state)
        elif elapsed >= self._next_line:
            output.note(f"{self._title}: {state}")
            self._next_line = elapsed + min(
                max(elapsed / 2, _FIRST_LINE_SECONDS), _MOST_SECONDS_BETWEEN_LINES
            )

    def warn(self, message: str) -> None:
        output.warn(message)
