"""PyFENG's Heston engines, in batches. Each prices by Black's formula given the variance's path."""

import numpy as np
import pyfeng
from scipy.special import ndtri
from scipy.stats import qmc

from bench.cases import heston_call
from bench.models import principal_increments

_BATCH = 8192


class _FedAndersen(pyfeng.HestonMcAndersen2008):
    """This takes each step's Gaussians from the iterator `noise`. PyFENG itself has only random points."""

    def rv_normal(self, spawn=0):
        return next(self.noise)


def _pricer(problem, engine, steps, corrects_forward, feed=None, **options):
    call = heston_call(problem)

    def run(paths, seed):
        model = engine(call.v0, vov=call.xi, mr=call.kappa, rho=call.rho, theta=call.theta, intr=call.rate)
        batch = min(paths, _BATCH)
        model.configure(n_path=batch, dt=call.horizon / steps, rn_seed=seed, **options)
        model.correct_fwd = corrects_forward
        if feed:
            model.noise = feed(seed, batch)
        return float(
            np.mean([model.price(call.strike, call.spot, call.horizon) for _ in range(paths // batch)])
        )

    return run


def andersen(problem, steps, corrects_forward):
    return _pricer(problem, pyfeng.HestonMcAndersen2008, steps, corrects_forward)


def andersen_on_sobol_points(problem, steps, corrects_forward):
    to_increments = principal_increments(steps)

    def feed(seed, batch):
        points = qmc.Sobol(steps, seed=seed)
        while True:
            yield from to_increments @ ndtri(points.random(batch).T + 2.0**-31)

    return _pricer(problem, _FedAndersen, steps, corrects_forward, feed)


def poisson_gamma_by_steps(problem, steps, corrects_forward):
    return _pricer(problem, pyfeng.HestonMcChoiKwok2023PoisGe, steps, corrects_forward, kk=0)


def poisson_gamma_with_four_terms(problem, steps, corrects_forward):
    return _pricer(problem, pyfeng.HestonMcChoiKwok2023PoisGe, steps, corrects_forward, kk=4)


def poisson_gamma_by_terms(problem, terms, corrects_forward):
    return _pricer(problem, pyfeng.HestonMcChoiKwok2023PoisGe, 1, corrects_forward, kk=terms)
