"""QMCPy's stopping criteria on principal components: its own options, or else a NumPy integrand."""

import functools

import numpy as np
import qmcpy
from scipy.special import ndtri

from bench.models import BASKET_CORRELATION, LOG_HESTON, MODELS, barrier_payoff, call, principal_increments

_BATCH = 4096


def _european(points, steps):
    terms = {"volatility": 1, "start_price": 100, "strike_price": 100, "interest_rate": 0.15}
    return qmcpy.FinancialOption(points(steps), "EUROPEAN", **terms)


def _asian(points, steps):
    terms = {
        "volatility": 0.5,
        "start_price": 120,
        "strike_price": 120,
        "interest_rate": 0.02,
        "t_final": 0.25,
    }
    return qmcpy.FinancialOption(points(steps), "ASIAN", asian_mean_quadrature_rule="RIGHT", **terms)


def _basket(points, steps):
    logs = qmcpy.Gaussian(points(10), mean=0.03 - 0.045, covariance=0.09 * BASKET_CORRELATION)
    return qmcpy.CustomFun(logs, lambda x: call(np, 100 * np.exp(x.mean(axis=-1)), 100, 0.03))


def _barrier(points, steps):
    """Its own barrier option is watched only on a grid, which would take millions of steps."""
    return qmcpy.CustomFun(
        qmcpy.Uniform(points(2)), lambda u: barrier_payoff(np, ndtri(u[:, 0]) - 0.35, u[:, 1])
    )


def _stepped(model, points, steps):
    """The first coordinates drive the first principal component of each Brownian motion, and so on."""
    to_increments = principal_increments(steps)

    def batch(u):
        state = model.state(np, len(u))
        for z in (to_increments @ ndtri(u.T).reshape(steps, -1)).reshape(steps, model.noises, -1):
            state = model.step(np, state, z, 1 / steps)
        return model.payoff(np, state)

    def integrand(u):
        return np.concatenate([batch(u[first : first + _BATCH]) for first in range(0, len(u), _BATCH)])

    return qmcpy.CustomFun(qmcpy.Uniform(points(steps * model.noises)), integrand)


_INTEGRANDS = {
    "pages_call": _european,
    "asian": _asian,
    "basket": _basket,
    "pages_barrier": _barrier,
    "heston": functools.partial(_stepped, LOG_HESTON),
    "paper1_5d": functools.partial(_stepped, MODELS["paper1_5d"]),
    "shifted_5d": functools.partial(_stepped, MODELS["shifted_5d"]),
}


def solver(problem, steps):
    """The digital net's criterion. The lattice's and the replicated one are no quicker on these problems."""

    def run(precision, seed):
        integrand = _INTEGRANDS[problem](functools.partial(qmcpy.DigitalNetB2, seed=seed), steps)
        answer, data = qmcpy.CubQMCNetG(integrand, abs_tol=1 / precision).integrate()
        return float(answer), int(data.n_total)

    return run
