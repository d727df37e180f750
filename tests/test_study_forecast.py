"""A study's forecast, on invented runs whose times are known."""

from types import SimpleNamespace

import pytest

from vrcli.display import progress
from vrcli.display.watcher import Watcher
from vrcli.study.ledger import Ledger
from vrcli.study.plan import Job
from vrcli.study.record import Record


class Listener(Watcher):
    def progress(self, note, remaining):
        self.remaining = remaining


@pytest.fixture(autouse=True)
def always_tell(monkeypatch):
    monkeypatch.setattr("vrcli.study.ledger._TELLING_SHARE", float("inf"))


def job(repetitions):
    return Job(None, None, [], repetitions, list(range(repetitions)))


def test_a_forecast_is_within_a_factor_of_three_or_is_not_given():
    seconds = {job(12): 1e-3 * growth**k for growth in (8, 1, 4, 30) for k in range(5)}
    ledger = Ledger(list(seconds), 1, listener := Listener())
    order = [*seconds, *(each for each in seconds for _ in range(11))]
    given = 0
    for done, each in enumerate(order, 1):
        # A cell's first run takes longer than its record says.
        ledger.enter(each, [Record(estimator="a", seconds=seconds[each])], seconds[each] + (done <= 20))
        if listener.remaining is not None:
            given += 1
            assert 1 / 3 < listener.remaining / sum(map(seconds.get, order[done:])) < 3
    assert given == len(order) - len(seconds)


def test_runs_that_may_be_about_to_end_give_no_forecast():
    ledger = Ledger([only := job(4)], 2, listener := Listener())
    ledger.enter(only, [Record(estimator="a", seconds=600)])
    assert listener.remaining == 900
    ledger.enter(only, [Record(estimator="a", seconds=600)] * 2)
    assert listener.remaining is None


def test_a_forecast_is_counted_down_while_nothing_is_reported(monkeypatch):
    state = progress._State("1/4 runs", 900, told=0)
    for now, text in ((300, "1/4 runs, about 10 minutes left"), (850, "1/4 runs")):
        monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda now=now: now))
        assert str(state) == text
