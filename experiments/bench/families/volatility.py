"""Stochastic volatility, mostly with Feller's condition violated."""

import math

from bench import answers
from bench.families.drawing import problem, rounded


def heston_problem(v0, kappa, theta, xi, rho, horizon, rate, payoff, truth, accuracy):
    equations = [f"dS = {rate}*S dt + sqrt(v)*S dW1", f"dv = {kappa}*({theta} - v) dt + {xi}*sqrt(v) dW2"]
    initial = {"S": 100, "v": v0}
    return problem(
        equations, initial, horizon, payoff, truth, accuracy, rate, correlation=rho, nonnegative=["v"]
    )


def _heston(draw, kappas, feller_ratios, horizons, accuracy, is_digital=False):
    """Feller's ratio is 2κθ/ξ². Below 1, the variance reaches zero."""
    kappa, theta, horizon = draw.log_uniform(*kappas), draw.log_uniform(0.02, 0.16), draw.uniform(*horizons)
    xi = rounded(math.sqrt(2 * kappa * theta / draw.log_uniform(*feller_ratios)))
    model = rounded(theta * draw.log_uniform(0.4, 1.5)), kappa, theta, xi, draw.uniform(-0.9, -0.2), horizon
    rate = draw.choice(0, draw.uniform(0.01, 0.05))
    forward = 100 * math.exp(rate * horizon)
    strike = rounded(forward * math.exp(draw.uniform(-0.5, 0.3) * math.sqrt(theta * horizon)))
    terms = answers.heston_cumulants(*model), forward, strike
    if is_digital:
        payoff, truth = f"S > {strike}", answers.fourier_digital(*terms)
    else:
        payoff, truth = f"max(S - {strike}, 0)", answers.fourier_call(*terms)
    return heston_problem(*model, rate, payoff, truth, accuracy)


def heston_short(draw):
    return _heston(draw, (1.5, 7), (0.3, 3), (0.25, 2), 2e-4)


def heston_long(draw):
    return _heston(draw, (0.3, 1.5), (0.04, 0.3), (4, 15), 1.5e-3)


def heston_digital(draw):
    return _heston(draw, (0.8, 4), (0.2, 1), (0.5, 2), 3e-4, is_digital=True)


def three_halves(draw):
    v0, kappa, theta = draw.uniform(0.04, 0.12), draw.uniform(10, 25), draw.uniform(0.1, 0.25)
    xi, rho, horizon = draw.uniform(2, 6), draw.uniform(-0.99, -0.3), draw.uniform(0.25, 1)
    strike = draw.uniform(90, 108)
    cumulant = answers.three_halves_cumulants(v0, kappa, theta, xi, rho, horizon)
    equations = ["dS = sqrt(v)*S dW1", f"dv = {kappa}*v*({theta} - v) dt + {xi}*v^1.5 dW2"]
    payoff, truth = f"max(S - {strike}, 0)", answers.fourier_call(cumulant, 100, strike)
    initial = {"S": 100, "v": v0}
    return problem(equations, initial, horizon, payoff, truth, 5e-4, correlation=rho, nonnegative=["v"])


def sabr(draw):
    """Only the uncorrelated model has a formula."""
    forward, beta, nu = draw.uniform(0.03, 0.1), draw.choice(0.3, 0.5, 0.7), draw.uniform(0.3, 0.8)
    alpha, horizon = rounded(draw.uniform(0.4, 1.5) * forward ** (1 - beta)), draw.uniform(2, 10)
    strike = rounded(forward * draw.uniform(0.7, 1.3))
    equations = [f"dF = a*F^{beta} dW1", f"da = {nu}*a dW2"]
    payoff, truth = f"max(F - {strike}, 0)", answers.sabr_call(forward, strike, alpha, beta, nu, horizon)
    return problem(equations, {"F": forward, "a": alpha}, horizon, payoff, truth, 1e-2, nonnegative=["F"])


FAMILIES = (heston_short, heston_long, heston_digital, three_halves, sabr)
