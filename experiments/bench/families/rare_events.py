"""Events with chances from about 1e-4 to 1e-12."""

import math

import numpy as np

from bench import answers
from bench.families.drawing import problem, rounded
from bench.families.volatility import heston_problem


def basket_crash(draw):
    assets, sigma, rho = draw.choice(5, 10, 20, 30), draw.uniform(0.15, 0.4), draw.uniform(0.2, 0.7)
    mean, deviation = math.log(100) - sigma**2 / 2, sigma * math.sqrt(rho + (1 - rho) / assets)
    level = rounded(math.exp(mean - draw.uniform(4.5, 7) * deviation))
    equations = [f"dS[i] = {sigma}*S[i] dW[i] for i in 1..{assets}"]
    payoff = f"exp(sum(log(S[i]) for i in 1..{assets})/{assets}) < {level}"
    truth = answers.lognormal_above(-mean, deviation, 1 / level)[0]
    return problem(equations, {"S": 100}, 1, payoff, truth, 1e-2, correlation=rho)


def heston_far_put(draw):
    v0, kappa, theta = draw.uniform(0.01, 0.05), draw.uniform(1, 5), draw.uniform(0.04, 0.25)
    xi, rho, horizon = draw.uniform(0.4, 1), draw.uniform(-0.7, -0.2), draw.log_uniform(0.01, 0.08)
    variance = theta * horizon + (v0 - theta) * (1 - math.exp(-kappa * horizon)) / kappa
    strike, model = rounded(100 * math.exp(-draw.uniform(7, 10) * variance**0.5)), (v0, kappa, theta, xi, rho)
    lowest = answers.heston_lowest_moment(kappa, xi, rho, horizon)
    truth = answers.fourier_far_put(answers.heston_cumulants(*model, horizon), 100, strike, lowest)
    return heston_problem(*model, horizon, 0, f"max({strike} - S, 0)", truth, 1e-2)


def tail_crossing(draw):
    """An Ornstein–Uhlenbeck process reaches a far level, on one side or on either."""
    rate, sigma, is_two_sided = draw.uniform(0.5, 2), draw.uniform(0.5, 1.5), draw.choice(True, True, False)
    level = rounded(draw.uniform(4.8, 6.8) * sigma / math.sqrt(2 * rate))
    horizon, at_low = rounded(draw.uniform(2, 6) / rate), 1 if is_two_sided else None
    truth = answers.backward_equation(
        lambda x: -rate * x, sigma, np.zeros_like, 0, horizon, -level, level, at_low, at_high=1
    )
    payoff = f"running_max({'abs(V)' if is_two_sided else 'V'}) > {level}"
    return problem([f"dV = -{rate}*V dt + {sigma} dW"], {"V": 0}, horizon, payoff, truth, 1e-2)


def _double_well(draw):
    depth = draw.uniform(0.7, 1.5)
    sigma, horizon = rounded(draw.uniform(0.17, 0.24) * depth**0.5), rounded(draw.uniform(5, 10) / depth)
    return [f"dX = {depth}*(X - X^3) dt + {sigma} dW"], lambda x: depth * (x - x**3), sigma, horizon


def well_at_the_end(draw):
    equations, drift, sigma, horizon = _double_well(draw)
    truth = answers.backward_equation(
        drift, sigma, lambda x: np.heaviside(x.round(9), 0.5), -1, horizon, -2, 2
    )
    return problem(equations, {"X": -1}, horizon, "X > 0", truth, 2e-2)


def well_crossing(draw):
    equations, drift, sigma, horizon = _double_well(draw)
    level = draw.uniform(0.1, 0.7)
    truth = answers.backward_equation(drift, sigma, np.zeros_like, -1, horizon, -2, level, at_high=1)
    return problem(equations, {"X": -1}, horizon, f"running_max(X) > {level}", truth, 2e-2)


FAMILIES = (basket_crash, tail_crossing, well_crossing, heston_far_put, well_at_the_end)
