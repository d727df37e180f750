"""Digitals, Asians and barriers on a geometric Brownian motion."""

import math

from bench import answers
from bench.families.drawing import problem, rounded


class _Market:
    def __init__(self, draw):
        self.rate, self.sigma = draw.uniform(0, 0.06), draw.uniform(0.15, 0.45)
        self.horizon, self._draw = draw.uniform(0.5, 2), draw
        self.terms = self.rate, self.sigma, self.horizon

    def level(self, low, high):
        """Returns a price that is between so many standard deviations from the start."""
        return rounded(100 * math.exp(self._draw.uniform(low, high) * self.sigma * math.sqrt(self.horizon)))

    def problem(self, payoff, truth, accuracy):
        equations = [f"dS = {self.rate}*S dt + {self.sigma}*S dW"]
        return problem(equations, {"S": 100}, self.horizon, payoff, truth, accuracy, self.rate)


def geometric_asian_digital(draw):
    market, dates = _Market(draw), draw.choice(24, 52, 104)
    strike = market.level(-0.3, 0.4)
    mean = math.log(100) + (market.rate - market.sigma**2 / 2) * market.horizon * (dates + 1) / (2 * dates)
    deviation = market.sigma * math.sqrt(market.horizon * (dates + 1) * (2 * dates + 1) / 6) / dates
    truth = answers.lognormal_above(mean, deviation, strike)[0]
    return market.problem(f"average(log(S), {dates}) > log({strike})", truth, 1e-4)


def arithmetic_asian(draw):
    market, dates = _Market(draw), draw.choice(12, 26, 52)
    strike = market.level(-0.3, 0.3)
    chance, call = answers.arithmetic_asian(100, strike, *market.terms, dates)
    if draw.choice(True, False):
        return market.problem(f"average(S, {dates}) > {strike}", chance, 1e-4)
    return market.problem(f"max(average(S, {dates}) - {strike}, 0)", call, 2e-5)


def discrete_barrier(draw):
    market, dates = _Market(draw), draw.choice(12, 52, 126, 252)
    barrier, strike = market.level(-1.3, -0.6), market.level(-0.3, 0.3)
    alive = draw.choice(f"average(S <= {barrier}, {dates}) == 0", f"running_min(S, {dates}) > {barrier}")
    truth = answers.discrete_down_and_out_call(100, strike, barrier, *market.terms, dates)
    return market.problem(f"max(S - {strike}, 0)*({alive})", truth, 1.5e-4)


def double_barrier(draw):
    market = _Market(draw)
    lower, upper = market.level(-1.4, -0.7), market.level(0.8, 1.4)
    text, payoff = draw.choice(("", lambda price: 1), ("max(S - 100, 0)*", lambda price: max(price - 100, 0)))
    truth = answers.double_knock_out(payoff, 100, lower, upper, *market.terms)
    return market.problem(f"{text}(running_min(S) > {lower})*(running_max(S) < {upper})", truth, 3e-4)


FAMILIES = (geometric_asian_digital, discrete_barrier, double_barrier, arithmetic_asian)
