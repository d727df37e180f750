"""Progress on stderr: a live bar on a terminal, and a plain line now and then anywhere else."""

import signal
import threading
import time
from dataclasses import dataclass
from typing import Any, Self

from vrcli.display import output
from vrcli.display.watcher import Watcher

# A wait that is forecast to be longer than this is announced.
_LONG_SECONDS = 30.0
# A rough forecast is often ten or twenty times too long, so it is announced only above this.
_ROUGHLY_LONG_SECONDS = 600.0
# With Python's own start before it, the first line comes within two seconds of the command.
_FIRST_LINE_SECONDS = 1.5
_FEWEST_SECONDS_BETWEEN_LINES = 10.0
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


@dataclass(frozen=True)
class _State:
    """A note, and the seconds that were forecast at the time `told`."""

    note: str
    remaining: float | None
    told: float

    def __str__(self) -> str:
        """Counts the forecast down, and drops it in its last third, where its error outweighs the rest."""
        passed = time.monotonic() - self.told
        if self.remaining is None or passed > 2 / 3 * self.remaining:
            return self.note
        return f"{self.note}, about {roughly(self.remaining - passed)} left"


class Display(Watcher):
    """With `advice`, a long wait is announced as soon as it is forecast, and again if it grows a lot.

    `since` is the `time.monotonic()` at which the user began to wait, if that was before now.
    """

    def __init__(self, title: str, quiet: bool, advice: str = "", since: float | None = None) -> None:
        self._title = " ".join(output.inert(title).split())
        self._quiet = quiet
        self._advice = advice
        self._start = time.monotonic() if since is None else since
        self._latest = _State("starting", None, self._start)
        self._ended = threading.Event()
        self._timer: threading.Thread | None = None
        self._next_announcement = _LONG_SECONDS
        self._has_announced = False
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
        elif not self._quiet:
            self._timer = threading.Thread(target=self._print_lines, daemon=True)
            self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()
        self._ended.set()
        if self._timer:
            self._timer.join()

    def _print_lines(self) -> None:
        """Prints the latest state at growing intervals, whether or not the work has reported since."""
        if hasattr(signal, "pthread_sigmask"):
            # The main thread may be holding an interrupt back, which would otherwise arrive through this one.
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])
        pause = self._start + _FIRST_LINE_SECONDS - time.monotonic()
        while not self._ended.wait(pause):
            try:
                output.note(f"{self._title}: {self._latest}")
            except OSError:
                return  # Nobody is reading any more.
            elapsed = time.monotonic() - self._start
            pause = min(max(elapsed / 2, _FEWEST_SECONDS_BETWEEN_LINES), _MOST_SECONDS_BETWEEN_LINES)

    def progress(self, note: str, remaining: float | None, is_rough: bool = False) -> None:
        if self._quiet:
            return
        if is_rough:
            self._announce_roughly(remaining)
            remaining = None
        elapsed = time.monotonic() - self._start
        self._latest = state = _State(note, remaining, time.monotonic())
        if self._advice and remaining is not None and remaining > self._next_announcement:
            output.note(f"Forecast: this will take about {roughly(remaining)}. {self._advice}")
            self._next_announcement, self._has_announced = 3 * (elapsed + remaining), True
        if self._bar:
            total = None if remaining is None else elapsed + remaining + 0.1
            self._bar.update(self._task, completed=elapsed, total=total, state=state)

    def _announce_roughly(self, remaining: float | None) -> None:
        if self._advice and not self._has_announced and remaining and remaining > _ROUGHLY_LONG_SECONDS:
            output.note(
                f"Rough forecast: {roughly(remaining)} by the square-root law, which Sobol points may beat "
                f"by far, and finer grids may add to. {self._advice}"
            )
            self._has_announced = True

    def warn(self, message: str) -> None:
        output.warn(message)
