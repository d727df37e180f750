"""States that reach, or are repelled by, the edge of their domain."""

import math

from scipy import special, stats

from bench import answers
from bench.families.drawing import problem, rounded


def cev_absorbed(draw):
    beta, horizon, strike = draw.uniform(0.2, 0.8), draw.uniform(2, 8), draw.uniform(60, 130)
    sigma = rounded(draw.uniform(0.3, 0.7) * 100 ** (1 - beta))
    payoff = f"max({strike} - S, 0)"
    truth = answers.cev_call(100, strike, sigma, beta, horizon) - 100 + strike
    return problem([f"dS = {sigma}*S^{beta} dW"], {"S": 100}, horizon, payoff, truth, 1e-3, nonnegative=["S"])


def cev_above_one(draw):
    """It is a strict local martingale, whose mean falls."""
    beta, sigma = draw.choice(1.25, 1.5, 1.75, 2), draw.uniform(0.15, 0.5)
    shape = 0.5 / (beta - 1)
    horizon = rounded(0.5 / (sigma * (beta - 1)) ** 2 / special.gammaincinv(shape, draw.uniform(0.35, 0.85)))
    truth = special.gammainc(shape, 0.5 / (sigma * (beta - 1)) ** 2 / horizon)
    return problem([f"dM = {sigma}*M^{beta} dW"], {"M": 1}, horizon, "M", truth, 1e-2, nonnegative=["M"])


def bessel(draw):
    """R²/T is noncentral χ² with 2c + 1 degrees of freedom."""
    c, start, horizon = draw.uniform(0.55, 1.5), draw.uniform(0.1, 0.6), draw.uniform(1, 3)
    power = draw.choice(1, 2)
    truth = stats.ncx2(2 * c + 1, start**2 / horizon).expect(lambda x: (horizon * x) ** (power / 2))
    return problem([f"dR = {c}/R dt + dW"], {"R": start}, horizon, f"R^{power}", truth, 1e-3)


def extinction(draw):
    """This is Feller's branching diffusion."""
    growth, variance, horizon = draw.uniform(-0.4, 0.3), draw.uniform(0.5, 3), draw.uniform(2, 6)
    exponent = 2 / (variance * horizon * special.exprel(-growth * horizon))
    start = rounded(draw.uniform(0.3, 1.5) / exponent)
    equations, truth = [f"dN = {growth}*N dt + sqrt({variance}*N) dW"], math.exp(-start * exponent)
    return problem(equations, {"N": start}, horizon, "N <= 0", truth, 5e-4, nonnegative=["N"])


def square_root_bond(draw):
    kappa, theta, horizon = draw.uniform(0.2, 1), draw.uniform(0.03, 0.08), draw.uniform(5, 20)
    xi, start = rounded(math.sqrt(2 * kappa * theta / draw.log_uniform(0.1, 0.9))), draw.uniform(0.01, 0.08)
    equations = [f"dr = {kappa}*({theta} - r) dt + {xi}*sqrt(r) dW", "dI = r dt"]
    truth = answers.square_root_bond(start, kappa, theta, xi, horizon)
    return problem(equations, {"r": start, "I": 0}, horizon, "exp(-I)", truth, 2e-4, nonnegative=["r"])


def wright_fisher_mutation(draw):
    """The first two moments obey linear equations."""
    gain, loss = draw.log_uniform(0.05, 0.6), draw.log_uniform(0.05, 0.6)
    start, horizon = draw.uniform(0.1, 0.9), draw.uniform(0.5, 3)
    first_rate, second_rate, balance = gain + loss, 2 * (gain + loss) + 1, gain / (gain + loss)
    first_decay, second_decay = math.exp(-first_rate * horizon), math.exp(-second_rate * horizon)
    mean = balance + (start - balance) * first_decay
    square = start**2 * second_decay + (2 * gain + 1) * (
        balance * (1 - second_decay) / second_rate
        + (start - balance) * (first_decay - second_decay) / (second_rate - first_rate)
    )
    equations = [f"dp = ({gain}*(1 - p) - {loss}*p) dt + sqrt(p*(1 - p)) dW"]
    return problem(equations, {"p": start}, horizon, "2*p*(1 - p)", 2 * (mean - square), 1e-3)


def wright_fisher_fixation(draw):
    size, start = draw.choice(50, 200, 1000), draw.uniform(0.3, 0.8)
    horizon = rounded(size * draw.uniform(0.8, 2.5))
    truth = answers.fixation(start, horizon / size)
    return problem([f"dp = sqrt(p*(1 - p)/{size}) dW"], {"p": start}, horizon, "p >= 1", truth, 1e-3)


FAMILIES = (
    cev_absorbed,
    bessel,
    extinction,
    cev_above_one,
    wright_fisher_mutation,
    square_root_bond,
    wright_fisher_fixation,
)
