"""From a run's counted cost to the time that it still needs."""

import time
from collections import deque

from vrcli.meter import Meter

_SETTLING_SECONDS = 1.5
_SPACING_SECONDS = 0.2
_CHECKPOINTS = 500


class Forecast:
    """Uses the rate of the later half of the run, since pilots are slow and workers join late."""

    def __init__(self) -> None:
        self._meter = Meter()
        self._start = time.perf_counter()
        self._checkpoints = deque([(0.0, 0)], maxlen=_CHECKPOINTS)

    def remaining(self, cost: float | None) -> float | None:
        """Seconds, or None while it is too early to tell. Call it from the run's own thread."""
        now, spent, checkpoints = time.perf_counter() - self._start, self._meter.cost, self._checkpoints
        while len(checkpoints) > 1 and checkpoints[1][0] <= now / 2:
            checkpoints.popleft()
        then, spent_then = checkpoints[0]
        if now - checkpoints[-1][0] >= _SPACING_SECONDS:
            checkpoints.append((now, spent))
        if cost is None or now < _SETTLING_SECONDS or not then or spent <= spent_then:
            return None
        return max(cost, 0) * (now - then) / (spent - spent_then)
