"""True values from closed forms, Fourier integrals, quadrature and finite differences. None uses vrmc."""

import math

import mpmath
import numpy as np
from scipy import integrate, interpolate, linalg, optimize, special, stats


def _integral(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-9, limit=2000)[0]


def heston_cumulants(v0, kappa, theta, xi, rho, horizon):
    """Returns z → log E (S_T/F)^z under Heston, on the branch of Albrecher et al. (2007)."""

    def cumulant(z):
        b = kappa - rho * xi * z
        d = np.sqrt(b * b - xi**2 * z * (z - 1) + 0j)
        g, decay = (b - d) / (b + d), np.exp(-d * horizon)
        level = kappa * theta * ((b - d) * horizon - 2 * np.log((1 - g * decay) / (1 - g)))
        return (level + v0 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2

    return cumulant


def heston_lowest_moment(kappa, xi, rho, horizon):
    """Returns the negative power of S_T whose mean first is infinite (Andersen and Piterbarg, 2007)."""

    def angle(z):
        b = kappa - rho * xi * z
        d = math.sqrt(max(xi**2 * z * (z - 1) - b * b, 0))
        return d * horizon / 2 - math.atan2(d, -abs(b) if d == 0 else -b)

    return optimize.brentq(angle, -1e6, 0)


def three_halves_cumulants(v0, kappa, theta, xi, rho, horizon):
    """Returns z → log E (S_T/F)^z where dv = κv(θ − v) dt + ξ v^1.5 dW (Carr and Sun, 2007)."""
    x = 2 * kappa * theta / (xi**2 * v0 * math.expm1(kappa * theta * horizon))

    def cumulant(z):
        p = 0.5 + (kappa - rho * xi * z) / xi**2
        a = np.sqrt(p * p + z * (1 - z) / xi**2 + 0j) - p
        c = 2 * (a + p + 0.5)
        kummer = complex(mpmath.log(mpmath.hyp1f1(a, c, -x)))
        return special.loggamma(c - a) - special.loggamma(c) + a * math.log(x) + kummer

    return cumulant


def fourier_call(cumulant, forward, strike):
    """Returns E max(S_T − K, 0) by Lewis's (2001) integral."""
    return forward + _contour(cumulant, forward, strike, 0.5, lambda z: strike / (z * (z - 1)))


def fourier_digital(cumulant, forward, strike):
    """Returns P(S_T > K)."""
    return _contour(cumulant, forward, strike, 0.5, lambda z: 1 / z)


def fourier_far_put(cumulant, forward, strike, lowest_moment):
    """Returns E max(K − S_T, 0) along the contour through the saddle point, where nothing cancels."""

    def height(z):
        return cumulant(z).real + z * math.log(forward / strike) - math.log(z * (z - 1))

    saddle = optimize.minimize_scalar(height, bounds=(0.99 * lowest_moment, -0.01), method="bounded").x
    return _contour(cumulant, forward, strike, saddle, lambda z: strike / (z * (z - 1)))


def _contour(cumulant, forward, strike, real_part, transform):
    def integrand(u):
        z = complex(real_part, u)
        return np.exp(cumulant(z) + z * math.log(forward / strike)) * transform(z)

    end = 1.0
    while end * abs(integrand(end)) > 1e-11 * abs(integrand(0)):
        end *= 2
    return _integral(lambda u: integrand(u).real, 0, end) / math.pi


def cev_call(forward, strike, sigma, beta, horizon):
    """Returns the call on dF = σ F^β dW with β < 1, absorbed at zero (Schroder, 1989)."""
    x, y = (level ** (2 - 2 * beta) / ((sigma * (1 - beta)) ** 2 * horizon) for level in (forward, strike))
    degrees = 1 / (1 - beta)
    return forward * stats.ncx2.sf(y, degrees + 2, x) - strike * stats.ncx2.cdf(x, degrees, y)


def sabr_call(forward, strike, alpha, beta, nu, horizon):
    """Returns the call under uncorrelated SABR, absorbed at zero (Antonov, Konikov and Spector, 2013)."""
    q, q0 = (level ** (1 - beta) / (1 - beta) for level in (strike, forward))
    near, far = (nu * abs(q - q0) / alpha), (nu * (q + q0) / alpha)
    eta, time = 0.5 / (1 - beta), nu**2 * horizon
    reach = 2 * time + 10 * math.sqrt(time)

    def kernel(s):
        def density(u):
            return u * math.exp(-u * u / (2 * time)) * math.sqrt(max(math.cosh(u) - math.cosh(s), 0))

        scale = 2 * math.exp(-time / 8) / (time * math.sqrt(math.pi * time))
        return scale * _integral(density, s, s + reach) / math.sinh(s)

    def inner(s):
        square = math.sinh(s) ** 2
        return math.sin(2 * eta * math.atan(math.sqrt((square - near**2) / (far**2 - square)))) * kernel(s)

    def outer(s):
        square = math.sinh(s) ** 2
        root = math.sqrt((square - far**2) / (square - near**2))
        return ((1 - root) / (1 + root)) ** eta * kernel(s)

    low, high = math.asinh(near), math.asinh(far)
    total = _integral(inner, low, high) + math.sin(eta * math.pi) * _integral(outer, high, high + reach)
    return max(forward - strike, 0) + 2 / math.pi * math.sqrt(strike * forward) * total


def square_root_bond(start, kappa, theta, xi, horizon):
    """Returns E exp(−∫r dt) for a square-root rate (Cox, Ingersoll and Ross, 1985)."""
    gamma = math.sqrt(kappa**2 + 2 * xi**2)
    growth = math.expm1(gamma * horizon)
    below = (gamma + kappa) * growth + 2 * gamma
    level = (2 * gamma * math.exp((kappa + gamma) * horizon / 2) / below) ** (2 * kappa * theta / xi**2)
    return level * math.exp(-2 * growth / below * start)


def fixation(start, time):
    """Returns P(p = 1 by that time) for dp = √(p(1 − p)) dW, by Kimura's (1955) series."""
    terms = (
        (2 * i + 1) * (-1) ** i * special.hyp2f1(1 - i, i + 2, 2, start) * math.exp(-i * (i + 1) * time / 2)
        for i in range(1, 16)
    )
    return start + start * (1 - start) * sum(terms)


def gibbs_mean(function, energy, reach):
    """Returns the function's mean under the density proportional to exp(−energy) on ±reach."""
    x = np.linspace(-reach, reach, 4001)
    return float(np.average(function(x), weights=np.exp(-energy(x))))


def backward_equation(drift, sigma, payoff, start, horizon, low, high, at_low=None, at_high=None):
    """Returns E payoff(X_T) for dX = drift(X) dt + σ dW. An end with a value absorbs, and another reflects.

    Crank–Nicolson, started by implicit half steps (Rannacher, 1984), is extrapolated from two meshes. A jump
    of the payoff must lie at the middle of the interval, and have the mean of its two sides there.
    """

    def solved(cells):
        x, width = np.linspace(low, high, cells + 1, retstep=True)
        spread, flow = sigma**2 / (2 * width**2), drift(x) / (2 * width)
        up, down, u = spread + flow, spread - flow, payoff(x).astype(float)
        down[0] = up[-1] = 0
        up[0] = down[-1] = 2 * spread
        for end, value in ((0, at_low), (-1, at_high)):
            if value is not None:
                up[end], down[end], u[end] = 0, 0, value
        steps = cells // 3
        half = horizon / steps / 2
        factors = linalg.lapack.dgttrf(-half * down[1:], 1 + half * (up + down), -half * up[:-1])[:5]
        for step in range(steps + 2):
            implicit = linalg.lapack.dgttrs(*factors, u)[0]
            u = implicit if step < 4 else 2 * implicit - u
        return float(interpolate.CubicSpline(x, u)(start))

    return (4 * solved(2400) - solved(1200)) / 3


def lognormal_above(mean, deviation, level):
    """Returns P(X > level) and E X·1(X > level), where log X is Gaussian with that mean and deviation."""
    d = (mean - math.log(level)) / deviation
    return special.ndtr(d), np.exp(mean + deviation**2 / 2) * special.ndtr(d + deviation)


def arithmetic_asian(spot, strike, rate, sigma, horizon, dates):
    """Returns P(A > K) and E max(A − K, 0) for the average A over equally spaced dates.

    The logarithm of the sum obeys B ← R + log(1 + e^B), with R one period's log-return (Carverhill and
    Clewlow, 1990). Its density is carried on a grid.
    """
    mean, deviation = (rate - sigma**2 / 2) * horizon / dates, sigma * math.sqrt(horizon / dates)
    reach = 9 * sigma * math.sqrt(horizon) + abs(mean) * dates
    grid = np.arange(-reach, math.log(dates) + reach, deviation / 2)
    following = np.logaddexp(0, grid) + mean
    mass = stats.norm.pdf(grid, mean, deviation) * deviation / 2
    transition = stats.norm.pdf(grid[:, None], following, deviation) * deviation / 2
    for _ in range(dates - 2):
        mass = transition @ mass
    chance, value = lognormal_above(following + math.log(spot / dates), deviation, strike)
    return mass @ chance, mass @ (value - strike * chance)


def discrete_down_and_out_call(spot, strike, barrier, rate, sigma, horizon, dates):
    """Returns the undiscounted call, with K above the barrier, by convolving the surviving density."""
    mean, deviation = (rate - sigma**2 / 2) * horizon / dates, sigma * math.sqrt(horizon / dates)
    low, high = math.log(barrier), math.log(spot) + 9 * sigma * math.sqrt(horizon) + abs(mean) * dates
    nodes, weights = special.roots_legendre(math.ceil(3 * (high - low) / deviation))
    x, weights = low + (high - low) * (nodes + 1) / 2, weights * (high - low) / 2
    mass = weights * stats.norm.pdf(x, math.log(spot) + mean, deviation)
    transition = weights[:, None] * stats.norm.pdf(x[:, None], x + mean, deviation)
    for _ in range(dates - 2):
        mass = transition @ mass
    chance, value = lognormal_above(x + mean, deviation, strike)
    return mass @ (value - strike * chance)


def double_knock_out(payoff, spot, lower, upper, rate, sigma, horizon):
    """Returns E payoff(S_T) on the paths that stay between two barriers, by the method of images."""
    low, high = math.log(lower / spot), math.log(upper / spot)
    tilt, deviation = rate / sigma**2 - 0.5, sigma * math.sqrt(horizon)
    shifts = 2 * (high - low) * np.arange(-20, 21)

    def integrand(x):
        direct, mirrored = (
            np.exp(-((x - image - shifts) ** 2) / (2 * deviation**2)) for image in (0, 2 * low)
        )
        density = (direct - mirrored).sum() / (deviation * math.sqrt(2 * math.pi))
        return payoff(spot * math.exp(x)) * density * math.exp(tilt * x - (tilt * deviation) ** 2 / 2)

    return _integral(integrand, low, high)
