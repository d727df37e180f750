import itertools
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import chain_of, sde, shipped, solve, within

from vrcli.errors import ConfigError
from vrcli.kernels import empty

THREE_POINT = {-math.sqrt(3): 1 / 6, 0.0: 2 / 3, math.sqrt(3): 1 / 6}


def enumerated(problem, steps):
    values = np.array(list(itertools.product(THREE_POINT, repeat=steps))).T
    noise = empty(steps, 1, values.shape[1])
    noise[:, 0] = values
    chances = np.vectorize(THREE_POINT.get)(values).prod(axis=0)
    return chain_of(problem, "quasi_symplectic", steps)([noise])[0] @ chances


def test_a_step_is_the_papers():
    problem = shipped("oscillators", {"a": 0.5, "nu": 0.7, "sigma": 1.3, "lambda": 0.4})
    chain, h = chain_of(problem, "quasi_symplectic", 50), 0.2
    state, noise = empty(6, 32), empty(1, 3, 32)
    random = np.random.default_rng(0)
    state[:], noise[:] = random.normal(size=(6, 32)), random.normal(size=(1, 3, 32))

    p = math.exp(-0.7 * h / 2) * state[:3]
    q = state[3:] + h / 2 * p
    force = -q - 2 * q**3 - 0.4 * (2 * q - np.roll(q, 1, axis=0) - np.roll(q, -1, axis=0))
    p = p + h * force + math.sqrt(h) * 1.3 * noise[0]
    expected = np.vstack([math.exp(-0.7 * h / 2) * p, q + h / 2 * p])
    np.testing.assert_allclose(chain.advance(state, [noise]), expected, atol=1e-12)


def test_weak_order_two_with_a_mass_and_coefficients_that_move():
    equations = ["dQ = P/2 * dt", "dP = (cos(t) - 3*Q - (1 + t)*P) * dt + (1 + t + Q/2) * dW"]
    problem = sde(equations, {"Q": 1, "P": 0.5}, "Q^2 + P^2")

    def moments(t, m):
        q, p, qq, qp, pp = m
        noise = (1 + t) ** 2 + (1 + t) * q + qq / 4
        push, drag = math.cos(t), 1 + t
        return [
            p / 2,
            push - 3 * q - drag * p,
            qp,
            pp / 2 + push * q - 3 * qq - drag * qp,
            2 * (push * p - 3 * qp - drag * pp) + noise,
        ]

    end = solve_ivp(moments, (0, 1), [1, 0.5, 1, 0.5, 0.25], rtol=1e-11, atol=1e-12).y[:, -1]
    coarse, fine = (enumerated(problem, steps) - end[2] - end[4] for steps in (5, 10))
    assert math.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_the_oscillators_reach_their_gibbs_average():
    result = solve("smc", shipped("oscillators", {"a": 0.5}), scheme="quasi_symplectic", steps=200, paths=1e5)
    assert within(result, 0.649429)


def test_momenta_without_noise_or_friction_are_recognised():
    equations = [
        "dQ2 = P2 * dt",
        "dP2 = (Q1 - Q2) * dt",
        "dQ1 = P1 * dt",
        "dP1 = (Q2 - 2*Q1 - P1) * dt + dW",
    ]
    problem = sde(equations, {"Q1": 0, "Q2": 1, "P1": 0, "P2": 0}, "Q2^2 + P1^2")
    exact = solve("smc", problem, scheme="exact", paths=4e5)
    assert within(exact, enumerated(problem, 10), slack=0.003)


@pytest.mark.parametrize(
    ("equations", "reason"),
    [
        (["dQ = -Q * dt + dW1", "dP = -P * dt + dW2"], "no state is a position"),
        (["dQ = P * dt + dW1", "dP = -Q * dt + dW2"], "both would be momenta"),
        (["dQ = P * dt", "dP = -(Q + P^3) * dt + dW"], "not linear in P"),
        (["dQ = P * dt", "dP = -(Q + sign(P)) * dt + dW"], "not linear in P"),
        (["dQ = P * dt", "dP = -Q * dt + P * dW"], "noise of P depends on a momentum"),
    ],
)
def test_other_systems_are_refused_with_the_reason(equations, reason):
    with pytest.raises(ConfigError, match=reason) as caught:
        solve("smc", sde(equations, {"Q": 1, "P": 1}, "Q"), scheme="quasi_symplectic", steps=4, paths=10)
    assert caught.value.key == ("scheme",)
