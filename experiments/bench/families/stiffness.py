"""Stiff problems and long ones."""

import math

import numpy as np

from bench import answers
from bench.families.drawing import problem, rounded


def stiff_well(draw):
    """The rate is so high that the law at the horizon is the stationary one."""
    rate, temperature, start = draw.log_uniform(200, 3000), draw.uniform(0.3, 1), draw.uniform(1, 3)
    force, potential = draw.choice(("sinh(X)", np.cosh), ("(X + X^3)", lambda x: x**2 / 2 + x**4 / 4))
    equations = [f"dX = -{rate}*{force} dt + sqrt(2*{temperature}*{rate}) dW"]
    truth = answers.gibbs_mean(np.square, lambda x: potential(x) / temperature, 6)
    return problem(equations, {"X": start}, 1, "X^2", truth, 2e-3)


def two_speeds(draw):
    """A slow state averages the square of a fast one. Their moments obey linear equations."""
    fast, slow, horizon = draw.log_uniform(1e3, 3e4), draw.uniform(0.5, 3), draw.uniform(0.5, 2)
    sigma = rounded(math.sqrt(2 * fast * draw.uniform(0.5, 3)))
    decay = math.exp(-slow * horizon)
    truth = sigma**2 / (2 * fast) * ((1 - decay) / slow - decay / (2 * fast - slow))
    equations = [f"dX = (Y^2 - {slow}*X) dt", f"dY = -{fast}*Y dt + {sigma} dW"]
    return problem(equations, {"X": 0, "Y": 0}, horizon, "X", truth, 1e-3)


def duffing(draw):
    """The law is Boltzmann's, but for a share of about exp(−γT) < 1e-4."""
    friction, stiffness = draw.log_uniform(0.04, 0.3), draw.uniform(-1, 1.2)
    sigma, horizon = rounded(math.sqrt(2 * friction * draw.uniform(0.3, 0.8))), math.ceil(10 / friction)
    temperature = sigma**2 / (2 * friction)
    truth = answers.gibbs_mean(np.square, lambda x: (x**4 / 4 - stiffness * x**2 / 2) / temperature, 5)
    equations = ["dx = v dt", f"dv = ({stiffness}*x - x^3 - {friction}*v) dt + {sigma} dW"]
    return problem(equations, {"x": 0, "v": 0}, horizon, "x^2", truth, 5e-3)


def logistic_mean(growth, capacity, sigma, start, horizon):
    """Returns the mean of a logistic population, from the equation of its logarithm."""

    def drift(x):
        return growth * (1 - np.exp(x) / capacity) - sigma**2 / 2

    ends = math.log(start) - 5, math.log(capacity) + 2.5
    return answers.backward_equation(drift, sigma, np.exp, math.log(start), horizon, *ends)


def population(draw):
    growth, capacity, sigma = draw.uniform(1, 2.5), draw.log_uniform(200, 1e4), draw.uniform(0.3, 0.7)
    start, horizon = rounded(capacity * draw.log_uniform(0.003, 0.05)), draw.uniform(5, 15)
    equations = [f"dN = {growth}*N*(1 - N/{capacity}) dt + {sigma}*N dW"]
    truth = logistic_mean(growth, capacity, sigma, start, horizon)
    return problem(equations, {"N": start}, horizon, "N", truth, 1e-3)


def double_well_mean(draw):
    sigma, start, horizon = draw.uniform(0.5, 0.9), draw.uniform(0.5, 1.5), draw.uniform(3, 8)
    truth = answers.backward_equation(lambda x: x - x**3, sigma, lambda x: x, start, horizon, -3.5, 3.5)
    return problem([f"dX = (X - X^3) dt + {sigma} dW"], {"X": start}, horizon, "X", truth, 3e-3)


FAMILIES = (stiff_well, two_speeds, duffing, population, double_well_mean)
