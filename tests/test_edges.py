"""Edges of a state's domain: roots that are not at zero, and the chance of getting to one."""

import math

import pytest
from support import sde, solve, within

from vrcli.errors import EventError
from vrcli.schemes.selection import candidate_schemes

# In each of these, u is the process du = (0.03 − u)/2 dt + 0.3√u dW from 0.02.
SHIFTED = {
    "floor": ("dX = 0.5*(0.02 - X) dt + 0.3*sqrt(X + 0.01) dW", 0.01, "X + 0.01"),
    "ceiling": ("dX = 0.5*(0.97 - X) dt + 0.3*sqrt(1 - X) dW", 0.98, "1 - X"),
    "scaled": ("dX = 0.5*(0.03 - a*X - b)/a dt + 0.3/a*(a*X + b)^0.5 dW", "(0.02 - b)/a", "a*X + b"),
}


def shifted(name, payoff, **keys):
    equation, start, u = SHIFTED[name]
    return sde([equation], {"X": start}, payoff, 2, define={"u": u}, parameters={"a": -3, "b": 0.1}, **keys)


@pytest.mark.parametrize("name", SHIFTED)
@pytest.mark.parametrize(
    ("scheme", "steps", "slack"), [("quadratic_exponential", 2, 0), ("euler", 128, 3e-5)]
)
def test_a_shifted_root_has_the_moments_of_the_plain_one(name, scheme, steps, slack):
    kept = math.exp(-1)
    square = (0.03 - 0.01 * kept) ** 2 + 0.18 * (1 - kept) * (0.02 * kept + 0.015 * (1 - kept))
    problem = shifted(name, "u^2")
    assert candidate_schemes(problem)[0].scheme.name == "quadratic_exponential"
    assert within(solve("smc", problem, scheme=scheme, steps=steps, paths=50_000), square, slack=slack)


@pytest.mark.parametrize(("scheme", "steps"), [("quadratic_exponential", 32), ("euler", 256)])
def test_a_jacobi_process_stays_between_its_two_roots(scheme, steps):
    problem = sde(["dX = -0.2*X dt + sqrt(1 - X^2) dW"], {"X": 0.5}, "X^2")
    square = 1 / 1.4 + (0.25 - 1 / 1.4) * math.exp(-1.4)
    assert within(solve("smc", problem, scheme=scheme, steps=steps, paths=20_000), square, slack=3e-3)


def test_shifted_sabr_has_the_price_of_a_mixture_of_cev_models():
    """The χ² formula, averaged over 20,000 paths of the volatility with controls, gives 122.64 ± 0.06."""
    equations = ["dF = a*(F + 0.02)^0.5 dW1", "da = 0.4*a dW2"]
    result = solve("auto", sde(equations, {"F": 0.03, "a": 0.06}, "1e4*max(F - 0.03, 0)", 5), 0.5)
    assert within(result, 122.64, slack=0.3)


def test_an_event_cannot_set_a_state_beyond_a_shifted_root():
    problem = shifted("ceiling", "X", events=[{"at": 1, "set": {"X": 1.5}}])
    with pytest.raises(EventError, match="sets X above 1, where"):
        solve("smc", problem, steps=2, paths=64)
