"""One step of a scheme of weak order p is off by O(h^(p + 1)), against the generator's Taylor series."""

import math

import pytest
from enumeration import moments
from support import chain_of, sde

from vrcli.symbolic.algebra import evaluate

QE, SG = "quadratic_exponential", "squared_gaussian"
CIR = "dY = 1.3*(0.6 - Y + t) dt + 0.7*sqrt(Y) dW2"
ASSET = "dX = (0.1 + t)*X dt + sqrt(Y)*X dW1"
LANGEVIN = ["dX = (Y + t) dt", "dY = (sin(X) - t - (1 + X^2)*Y) dt + cos(X + t) dW1 + 0.3 dW2"]
ADDITIVE = ["dX = (Y^2 - 2*X + sin(t*X)) dt + (1 + t) dW1", "dY = (X - 3*(Y + Y^3) + t) dt + 0.5 dW2"]
GENERAL = ["dX = (sin(Y) - t*X) dt + cos(Y + t) dW1 + X/3 dW2", "dY = (X*Y/2 - Y) dt + (1 + X^2/4) dW2"]
CASES = {
    "heston, quadratic branch": (QE, 2, [ASSET, CIR]),
    "heston": (SG, 2, [ASSET, CIR]),
    "negative volatility of variance": (QE, 2, [ASSET, "dY = (0.6 - Y) dt - 0.7*sqrt(Y) dW2"]),
    "no reversion": (SG, 2, [ASSET, "dY = 0.5 dt + sqrt(2*Y*0.3) dW2"]),
    "asset on both motions": (SG, 2, ["dX = 0.6*sqrt(Y)*X dW1 - 0.8*sqrt(Y)*X dW2", CIR]),
    "variance on both motions": (SG, 2, [ASSET, "dY = (1 - Y) dt + 0.3*sqrt(Y) dW1 - 0.6*sqrt(Y) dW2"]),
    "heston in the logarithm": (SG, 2, ["dX = (0.1 - Y/2) dt + sqrt(Y) dW1", CIR]),
    "three halves": (SG, 2, [ASSET, "dY = 2*Y*(0.6 - Y) dt + 0.9*Y^1.5 dW2"]),
    "lognormal volatility": (SG, 2, ["dX = Y*X dW1", "dY = 0.2*Y dt + 0.8*Y dW2"]),
    "garch": (SG, 2, [ASSET, "dY = (0.5 - Y) dt + 0.8*Y dW2"]),
    "stein and stein": (SG, 2, ["dX = Y*X dW1", "dY = 2*(0.3 - Y) dt + 0.5 dW2"]),
    "scott": (SG, 2, ["dX = exp(Y)*X dW1", "dY = -Y dt + 0.5 dW2"]),
    "discount at a short rate": (QE, 2, ["dX = -Y*X dt", "dY = (1 - Y) dt + sqrt(Y) dW1 + 0*dW2"]),
    "stock under a short rate": (SG, 2, ["dX = Y*X dt + 0.4*X dW1", CIR]),
    "integral with feedback": (SG, 2, ["dX = (Y^2 - sin(X)) dt + 0*dW1", CIR]),
    "bessel": (SG, 2, ["dX = X*Y dt + 0*dW1", "dY = (0.75/Y - Y) dt + dW2"]),
    "cev above one": (SG, 1, ["dX = Y dt + 0*dW1", "dY = 0.3*Y dt + 0.8*Y^1.3 dW2"]),
    "correlated square roots": (SG, 1, ["dX = (1 - X) dt + sqrt(X) dW1", CIR]),
    "sabr": (QE, 1, ["dX = 0.2*X dt + Y*X^0.7 dW1", "dY = 0.8*Y dW2"]),
    "wright and fisher": (QE, 1, ["dX = (0.2 - X + X*(1 - X)) dt + sqrt(X*(1 - X)) dW1", "dY = dW2"]),
    "two sources of noise": (QE, 1, ["dX = X*(1 - X) dt + sqrt(X) dW1 + X dW2", "dY = X dt + dW2"]),
    "local volatility": (SG, 1, ["dX = sqrt(Y)*(1 + X^2) dW1", CIR]),
    "splitting with a coin": ("splitting", 2, GENERAL),
    "splitting, exact flows": ("splitting", 2, ["dX = X*(1 + t - X) dt + X dW1", "dY = (Y - Y^3) dt + dW2"]),
    "splitting, additive": ("splitting", 2, ADDITIVE),
    "baoab": ("baoab", 2, LANGEVIN),
    "exponential": ("exponential", 2, ADDITIVE),
    "exponential, state in the noise": ("exponential", 1, GENERAL),
    "linearly implicit": ("linearly_implicit", 2, ADDITIVE),
    "linearly implicit, state in the noise": ("linearly_implicit", 1, GENERAL),
}


@pytest.mark.parametrize("name", CASES)
def test_each_step_has_the_order_that_it_declares(name):
    scheme, order, equations = CASES[name]
    errors = []
    for h in (2**-9, 2**-10):
        problem = sde(equations, {"X": 0.4, "Y": 0.7}, "exp(X/2)*cos(Y) + X^3*Y^2", h, correlation=-0.6)
        chain = chain_of(problem, scheme, 1)
        chain.dynamics.scheme.check(problem, chain.dynamics.step)
        term, series = problem.model.payoff, 0.0
        for k in range(order + 1):
            series += evaluate(term, problem.start) * h**k / math.factorial(k)
            term = problem.model.generator(term)
        errors.append(moments(chain)[0] - series)
    # Andersen's step keeps order 2 only away from zero, as here, so it declares 1.
    assert chain.dynamics.weak_order == (1 if scheme == QE else order)
    assert math.log2(errors[0] / errors[1]) == pytest.approx(order + 1, abs=0.1)
