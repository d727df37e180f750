"""A calendar date is refused wherever a number is read, and arithmetic that looks like one is not."""

import datetime

import numpy as np
import pytest
from configs_support import brownian, changed, refusal, written

import vrcli
from vrcli.symbolic.scope import Scope

DAY = datetime.date(2027, 12, 31)


@pytest.mark.parametrize(
    "text",
    [
        *("2027-06-30", "2027-6-3", "2027/12/31", "9999-12-31", "2027−06−30", "2027 - 06 - 30", "2027-06"),
        *("30/06/2027", "6/30/2027", "1/1/2027", "31-12-2027", "31.12.2027", "01/06/27", "12/31/27"),
        *("6/3/27", "31-12-27", "06/2027", "12/2027", "2027-12"),
        *("30-Jun-2027", "30 June 2027", "June 30, 2027", "2027-12-31T12:00:00", "2027-12-31 12:00"),
        *("(2027-12-31 - 2026-10-15)/365", "2027-12-31/365", "1-2027-12-31", "max(1, 31/12/2027)"),
    ],
)
def test_a_date_is_not_arithmetic(text):
    assert "Times are numbers" in refusal(text, load=Scope().number)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1/12/2", 1 / 24),
        ("100-10-5", 85),
        ("30-10-25", -5),
        ("1/24/60", 1 / 1440),
        ("1/12/30", 1 / 360),
        ("1/2/1000", 0.0005),
        ("1/2048", 2**-11),
        ("10/2000", 0.005),
        ("2000-10", 1990),
        ("2000-50-5", 1945),
        ("2027 - 12 - 31", 1984),
        ("2000/12/30*9", 50),
        ("1e-05-1-1", -1.99999),
        ("1.05/12/2", 0.04375),
        ("2000-1-0.5", 1998.5),
        ("2000-05.5", 1994.5),
    ],
)
def test_arithmetic_is_not_a_date(text, value):
    assert Scope().number(text) == pytest.approx(value)


def test_the_message_has_the_line_and_the_way_to_write_arithmetic(tmp_path):
    message = refusal(written(tmp_path, changed("horizon: 1", "horizon: 2027-06-30")))
    assert "study.yaml:8: sde.horizon: '2027-06-30' is a calendar date" in message
    assert Scope().number(message.partition("arithmetic, write ")[2].removesuffix(".")) == 1991


@pytest.mark.parametrize(
    "override",
    [
        "sde.horizon=2027-06-30",
        "sde.initial.X=2027-06-30",
        "parameters={a: [1, 30/06/2027]}",
        "events=[{at: [2027-06-30], pay: 1}]",
        "events=[{when: t > 2027-06-30, stop: true}]",
        "tables={f: {points: [0, 2027-06-30], values: [1, 2]}}",
        "sweep={a: [2027-06-30]}",
        "exercise=[2027-06-30]",
        "payoff=X(2027-06-30)",
        "reference=2027-06-30",
        "estimators.smc.paths=2027-06-30",
    ],
)
def test_every_key_refuses_a_date(override):
    assert "Times are numbers" in refusal(brownian(), [override])


@pytest.mark.parametrize(
    "date", [DAY, datetime.datetime(2027, 12, 31, 9), np.datetime64(DAY, "ns"), np.array([DAY], "M8[ns]")]
)
def test_pythons_and_numpys_dates_are_refused(date):
    config = brownian(parameters={"a": 1}, payoff="a*X")
    assert "Times are numbers" in refusal(config, set={"parameters.a": date}, load=vrcli.load)
    assert "Times are numbers" in refusal(config | {"parameters": {"a": date}}, load=vrcli.load)
    model = vrcli.load(config, set=None)
    assert "Times are numbers" in refusal({"a": date}, load=model.plan(0.1, method="smc", workers=1).run)
    assert "numbers" in refusal(10, np.ravel(date), load=model.paths)


def test_a_duration_is_not_its_count_of_nanoseconds():
    assert "Times are numbers" in refusal(brownian(parameters={"a": np.timedelta64(5, "ns")}))
