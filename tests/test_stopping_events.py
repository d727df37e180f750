"""Early exercise with events, against backward induction on a lattice of one state."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.stats import norm
from support import solve
from test_stopping_bounds import DUALS, SMALL, assert_brackets

import vrcli
from vrcli.errors import ConfigError
from vrcli.problem import ProblemSpec, build_problem

QUARTERS = [0.25, 0.5, 0.75, 1]
RATE, VOLATILITY = 0.06, 0.2


@dataclass
class Lattice:
    """These are cells of log S, one of whose edges is at S = 80."""

    spot: float = 100
    volatility: float = VOLATILITY

    def __post_init__(self):
        self.edges = math.log(80) + np.arange(-400, 601) * 0.0025
        self.x = (self.edges[1:] + self.edges[:-1]) / 2
        self.S = np.exp(self.x)

    def expected(self, value, x, h, floor):
        """Returns the discounted mean of the value after a time h, over paths that stay above the floor."""
        variance = self.volatility**2 * h
        weights = np.exp(-((self.x - x[:, None] - RATE * h + variance / 2) ** 2) / (2 * variance))
        weights /= weights.sum(axis=1, keepdims=True)
        if floor:
            above = np.outer((x - math.log(floor)).clip(0), (self.x - math.log(floor)).clip(0))
            weights *= 1 - np.exp(-2 * above / variance)
        return math.exp(-RATE * h) * weights @ value

    def price(self, payoff, exercise, events, floor=0):
        """`events[t](S, after)` is the value before the events of time t, given that after them."""
        times = sorted({*exercise, *events})
        value = payoff(self.S)
        for earlier, time in reversed(list(zip([0, *times], times, strict=False))):
            if time in exercise:
                value = np.maximum(value, payoff(self.S))
            if time in events:
                value = events[time](self.S, lambda S, value=value: np.interp(S, self.S, value))
            value = self.expected(value, self.x if earlier else np.log([self.spot]), time - earlier, floor)
        return value[0]


def config(payoff, events, exercise=QUARTERS):
    block = {"equations": ["dS = r*S dt + sigma*S dW"], "initial": {"S": 100}, "horizon": 1}
    keys = {"payoff": payoff, "events": events, "exercise": exercise, "discount": "r"}
    return {"parameters": {"r": RATE, "sigma": VOLATILITY, "D": 6}, "sde": block, **keys}


def built(keys):
    return build_problem(ProblemSpec(**keys))


def call(S):
    return np.maximum(S - 100, 0)


def put(S):
    return np.maximum(100 - S, 0)


def with_dividend(amount, date=0.5, exercise=QUARTERS, **lattice):
    return Lattice(**lattice).price(call, exercise, {date: lambda S, after: after(S - amount)})


def knocked_out(rebate=0, dates=QUARTERS, **lattice):
    events = dict.fromkeys(dates, lambda S, after: np.where(S <= 80, rebate, after(S)))
    return Lattice(**lattice).price(put, QUARTERS, events)


def uncertain_dividend(S, after):
    return np.mean([after(S - amount) for amount in np.arange(0.05, 12, 0.1)], axis=0)


CALL, PUT, DIVIDEND = "max(S - 100, 0)", "(1 - stopped)*max(100 - S, 0)", {"at": 0.5, "set": {"S": "S - D"}}
KNOCK_OUT = {"every": 0.25, "when": "S <= 80", "stop": True}
CASES = {
    "a dividend comes before the exercise of its date": (config(CALL, [DIVIDEND]), lambda: with_dividend(6)),
    "a call just before a dividend": (
        config(CALL, [DIVIDEND], [0.499, 1]),
        lambda: with_dividend(6, exercise=[0.499, 1]),
    ),
    "a drawn dividend between dates": (
        config(CALL, [{"at": 0.6, "set": {"S": "S - uniform(0, 12)"}}]),
        lambda: Lattice().price(call, QUARTERS, {0.6: uncertain_dividend}),
    ),
    "coupons until a put": (
        config("90 + 0*S", [{"every": 0.125, "pay": "2*(S > 80) + S/100 - 2"}]),
        lambda: Lattice().price(
            lambda S: np.full_like(S, 90),
            QUARTERS,
            dict.fromkeys(np.arange(1, 9) / 8, lambda S, after: after(S) + 2 * (S > 80) + S / 100 - 2),
        ),
    ),
    "fees make it right to leave for nothing": (
        config(CALL, [{"every": 0.25, "pay": -2}]),
        lambda: Lattice().price(call, QUARTERS, dict.fromkeys(QUARTERS, lambda S, after: after(S) - 2)),
    ),
    "a knock-out": (config(PUT, [KNOCK_OUT]), knocked_out),
    "a rebate between dates": (
        config(f"{PUT} + 3*stopped", [{"at": [0.1, 0.4, 0.9], "when": "S <= 80", "pay": 2, "stop": True}]),
        lambda: knocked_out(5, [0.1, 0.4, 0.9]),
    ),
    "a continuous barrier": (
        config(PUT, [{"when": "S <= 80", "stop": True}]),
        lambda: Lattice().price(put, QUARTERS, {}, floor=80),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_auto_brackets_the_price(name):
    keys, price = CASES[name]
    result = solve("auto", built(keys), 0.02)
    assert_brackets(result, price(), widest=0.04)
    assert not result.warnings


@pytest.mark.parametrize("method", DUALS)
def test_every_dual_brackets_a_knock_out(method):
    assert_brackets(solve(method, built(config(PUT, [KNOCK_OUT])), **SMALL), knocked_out(), widest=0.5)


def test_a_wall_holds_between_the_dates():
    # A reflected Brownian motion is a submartingale, so it is best to wait for E|W(1)|.
    block = {"equations": ["dX = dW"], "initial": {"X": 0}, "horizon": 1, "reflect": ["X >= 0"]}
    result = solve("auto", built({"sde": block, "payoff": "X", "exercise": 4}), 0.01)
    assert_brackets(result, 2 * norm.pdf(0), widest=0.02)


def test_a_stopped_path_is_not_exercised_before_its_later_fixings():
    # Every path stops at X = 1. Its mean so far is −1/4 at the first date, and must go on to −1.
    block = {"equations": ["dX = dW"], "initial": {"X": 0}, "horizon": 1}
    events = [{"at": 0.1, "set": {"X": 1}, "stop": True}]
    problem = built({"sde": block, "payoff": "-average(X, 4)", "events": events, "exercise": 4})
    result = solve("auto", problem, 0.01)
    assert (result.details["lower"], result.estimate) == pytest.approx((-1, -1))


def slope(price, at, step):
    return (price(at + step) - price(at - step)) / (2 * step)


@pytest.mark.parametrize(
    ("keys", "name", "price", "at"),
    [
        (config(CALL, [DIVIDEND]), "D", with_dividend, 6),
        (config(PUT, [KNOCK_OUT]), "S", lambda spot: knocked_out(spot=spot), 100),
    ],
)
def test_a_derivative_goes_through_the_events(keys, name, price, at):
    found = vrcli.load(keys).estimate(0.02, wrt=[name], workers=1, quiet=True).gradient[name]
    assert abs(found.estimate - slope(price, at, 0.2)) < 4 * found.stderr + found.bias < 0.05


def test_what_exercise_cannot_take_is_refused_with_its_cause():
    with pytest.raises(ConfigError, match="a draw in an event that can fire at time 0"):
        solve("auto", built(config(CALL, [{"at": 0, "set": {"S": "normal(S, 1)"}}])), 0.1)
    with pytest.raises(ConfigError, match=r"exercise policy.*Leave `smoothing` out") as refusal:
        solve("auto", built(config(CALL, [])), 0.1, smoothing="preintegration")
    assert refusal.value.key == ("smoothing",)
