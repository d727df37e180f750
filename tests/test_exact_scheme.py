"""The exact scheme against closed forms. Its step is linear in the noise, so its law needs no sampling."""

import math
import pickle

import numpy as np
import pytest
from support import chain_of, sde, shipped, solve, within

from vrcli.errors import ConfigError
from vrcli.kernels.streams import Stream
from vrcli.simulation.chain import Chain
from vrcli.simulation.coupling import Coupled

OU = "dX = 2*(1 - X) * dt + 0.5 * dW"


def law(chain, layout=None, noise_for=lambda noise: noise):
    """The mean and covariance at T of the states or their logarithms, from the response to each Gaussian."""
    layout = layout or chain.layout
    units = np.eye(layout.size, layout.size + 1, 1)
    ends = np.cumsum([len(layout.durations) * count for _, count in layout.groups])
    noise = [rows.reshape(len(layout.durations), -1, layout.size + 1) for rows in np.split(units, ends[:-1])]
    states = chain.problem.model.states
    final = chain.record(noise_for(noise))[-1, : len(states)]
    logarithmic = chain.dynamics.step.logarithmic
    u = np.array([np.log(row) if x in logarithmic else row for x, row in zip(states, final, strict=True)])
    response = u[:, 1:] - u[:, :1]
    return u[:, 0], response @ response.T


def decayed(rate, horizon=1.0):
    """∫ exp(−rate·s) ds from 0 to the horizon."""
    return -math.expm1(-rate * horizon) / rate


B2, B4 = decayed(2), decayed(4)
INTEGRATED_OU = (
    [1 + 2 * math.exp(-2), 1 + 2 * B2],
    np.array([[B4, (B2 - B4) / 2], [(B2 - B4) / 2, (1 - 2 * B2 + B4) / 4]]) * 0.25,
)
LAWS = {
    "brownian": (["dX = 2 * dt + 3 * dW"], {"X": 1}, {}, [3], [[9]]),
    "geometric": (["dS = 0.1*S * dt + 0.2*S * dW"], {"S": 1}, {}, [0.08], [[0.04]]),
    "geometric, nonnegative": (["dS = 0.2*S * dW"], {"S": 1}, {"nonnegative": ["S"]}, [-0.02], [[0.04]]),
    "geometric, Stratonovich": (["dS = S * dW"], {"S": 1}, {"calculus": "stratonovich"}, [0], [[1]]),
    "ou": ([OU], {"X": 3}, {}, [1 + 2 * math.exp(-2)], [[B4 / 4]]),
    "stiff ou": (["dX = 1e6*(1 - X) * dt + 1000 * dW"], {"X": 3}, {}, [1], [[0.5]]),
    "integrated ou": ([OU, "dI = X * dt"], {"X": 3, "I": 0}, {}, *INTEGRATED_OU),
    "bank account": ([OU, "dB = X*B * dt"], {"X": 3, "B": 1}, {}, *INTEGRATED_OU),
    "twice integrated": (
        ["dA = dW", "dV = A * dt", "dX = V * dt"],
        {"A": 0, "V": 1, "X": 0},
        {},
        [0, 1, 1],
        [[1, 1 / 2, 1 / 6], [1 / 2, 1 / 3, 1 / 8], [1 / 6, 1 / 8, 1 / 20]],
    ),
    "oscillator": (
        ["dQ = P * dt", "dP = -Q * dt + dW"],
        {"Q": 1, "P": 0},
        {},
        [math.cos(1), -math.sin(1)],
        [[0.5 - math.sin(2) / 4, math.sin(1) ** 2 / 2], [math.sin(1) ** 2 / 2, 0.5 + math.sin(2) / 4]],
    ),
    "exponential ou": (
        ["dS = 2*log(3/S)*S * dt + 0.5*S * dW"],
        {"S": 1},
        {},
        [(2 * math.log(3) - 0.125) * B2],
        [[B4 / 4]],
    ),
    "correlated mixture": (
        ["dS = 0.2*S * dW1", "dX = -2*X * dt + dW2", "dY = dW3"],
        {"S": 1, "X": 0, "Y": 0},
        {"correlation": [[1, -0.6, 0], [-0.6, 1, 0], [0, 0, 1]]},
        [-0.02, 0, 0],
        [[0.04, -0.12 * B2, 0], [-0.12 * B2, B4, 0], [0, 0, 1]],
    ),
    "one motion, two rates": (
        ["dX = dW", "dY = -2*Y * dt + dW", "dZ = -2*Z * dt + 2 * dW"],
        {"X": 0, "Y": 0, "Z": 0},
        {},
        [0, 0, 0],
        [[1, B2, 2 * B2], [B2, B4, 2 * B4], [2 * B2, 2 * B4, 4 * B4]],
    ),
    "two motions, one state": (["dX = -2*X * dt + 3 * dW1 + 4 * dW2"], {"X": 0}, {}, [0], [[25 * B4]]),
    "noiseless driver": (
        ["dV = -2*V * dt", "dX = V * dt + dW"],
        {"V": 1, "X": 0},
        {},
        [math.exp(-2), B2],
        [[0, 0], [0, 1]],
    ),
    "term structure": (["dS = cos(t)*S * dt + sqrt(t)*S * dW"], {"S": 1}, {}, [math.sin(1) - 0.25], [[0.5]]),
    "jumping volatility": (["dX = where(t < 0.013, 5, 1) * dW"], {"X": 0}, {}, [0], [[1 + 24 * 0.013]]),
    "very stiff ou": (["dX = 1e12*(1 - X) * dt + 1e6 * dW"], {"X": 3}, {}, [1], [[0.5]]),
    "stiff beside slow": (
        ["dX = -1e8*X * dt + 1e4 * dW", "dY = -2*Y * dt + dW"],
        {"X": 1, "Y": 1},
        {},
        [0, math.exp(-2)],
        [[0.5, 1e4 / (1e8 + 2)], [1e4 / (1e8 + 2), B4]],
    ),
    "short dose": (
        ["dX = (1e6*(0.31 <= t < 0.31 + 1e-6) - 2*X) * dt + dW"],
        {"X": 0},
        {},
        [1e6 * decayed(2, 1e-6) * math.exp(-2 * (0.69 - 1e-6))],
        [[B4]],
    ),
    "bursts of noise": (["dX = 1000*(t % 0.1 < 1e-6) * dW"], {"X": 0}, {}, [0], [[10]]),
    "narrow pulse": (
        ["dX = (1e7*exp(-((t - 0.31)/1e-7)^2) - 2*X) * dt + dW"],
        {"X": 0},
        {},
        [math.sqrt(math.pi) * math.exp(-2 * 0.69)],
        [[B4]],
    ),
    "narrow pulse of growth": (
        ["dS = 1e-7/(1e-14 + (t - 0.31)^2)*S * dt + S * dW"],
        {"S": 1},
        {},
        [math.atan(0.31e7) + math.atan(0.69e7) - 0.5],
        [[1]],
    ),
    "narrow pulse of decay": (
        ["dX = -1e7*exp(-((t - 0.31)/1e-7)^2)*X * dt + (t > 0.5) * dW"],
        {"X": 1},
        {},
        [math.exp(-math.sqrt(math.pi))],
        [[0.5]],
    ),
    "fast season": (["dX = sin(4096*pi*t) * dW"], {"X": 0}, {}, [0], [[0.5]]),
    "moving rate": (["dX = (1 - X/(1 + t)) * dt + dW"], {"X": 1}, {}, [1.25], [[7 / 12]]),
    "fast moving rate": (["dX = -300*X/(1 + t) * dt + dW"], {"X": 1}, {}, [0], [[2 / 601]]),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_law_at_the_horizon_is_the_closed_form_on_any_grid(name):
    equations, initial, keys, mean, covariance = LAWS[name]
    problem = sde(equations, initial, next(iter(initial)), **keys)
    dynamics = chain_of(problem, "exact", 1).dynamics
    for times in ([0, 1], [0, 0.01, 0.3, 0.35, 1]):
        found = law(Chain(problem, dynamics, np.array(times, float)))
        np.testing.assert_allclose(found[0], mean, rtol=1e-8, atol=1e-11)
        np.testing.assert_allclose(found[1], covariance, rtol=1e-8, atol=1e-11)


def test_it_draws_no_more_gaussians_than_the_law_needs():
    def counts(problem):
        return [count for _, count in chain_of(problem, "exact", 1).layout.groups]

    assert counts(sde([OU], {"X": 0}, "X")) == [1]
    assert counts(sde([OU, "dI = X * dt"], {"X": 0, "I": 0}, "X")) == [1, 1]
    assert counts(shipped("basket")) == [10]
    assert chain_of(shipped("basket"), "exact", 1).dynamics.step.table == ()


def test_coupled_chains_keep_their_exact_law_and_converge_to_each_other():
    problem = sde([OU, "dI = X * dt"], {"X": 3, "I": 0}, "X + I")
    coupled = Coupled(tuple(chain_of(problem, "exact", steps) for steps in (2, 3, 6)), np.eye(3))
    for number, chain in enumerate(coupled.chains):
        mean, covariance = law(chain, coupled.layout, lambda noise, k=number: coupled.noise_for(k, noise))
        np.testing.assert_allclose(mean, INTEGRATED_OU[0], rtol=1e-10)
        np.testing.assert_allclose(covariance, INTEGRATED_OU[1], rtol=1e-10)

    def gap(steps):
        pair = Coupled(
            tuple(chain_of(problem, "exact", n) for n in (steps, 2 * steps)), np.array([[1.0, -1]])
        )
        return pair(pair.layout.draw(Stream("gap"), 0, 4096)).std()

    assert gap(32) < 0.3 * gap(8)


def test_a_vasicek_bond_by_multilevel():
    mean, covariance = INTEGRATED_OU
    result = solve("mlmc", sde([OU], {"X": 3}, "1", discount="X"), 2e-4, scheme="exact")
    assert within(result, math.exp(-mean[1] + covariance[1, 1] / 2), slack=1e-4)


def test_a_bridge_is_exact_only_where_no_other_state_remembers_the_path():
    def order(equation):
        problem = sde(["dX = dW1", equation], {"X": 0, "Y": 0}, "running_max(X) * Y")
        return chain_of(problem, "exact", 1, bridge=True).dynamics.weak_order

    assert order("dY = -Y * dt + dW2") == math.inf
    assert order("dY = -Y * dt + dW1") == 1


def test_a_bridged_maximum_keeps_its_law_beside_a_tabulated_block():
    problem = sde([OU, "dI = X * dt", "dB = dW2"], {"X": 3, "I": 0, "B": 0}, "running_max(B) + I")
    coupled = Coupled(tuple(chain_of(problem, "exact", n, bridge=True) for n in (1, 4)), np.eye(2))
    values = coupled(coupled.layout.draw(Stream("bridge"), 0, 1 << 16))
    errors = values.mean(axis=1) - math.sqrt(2 / math.pi) - INTEGRATED_OU[0][1]
    assert (abs(errors) < 4 * values.std(axis=1) / 2**8).all()


def test_a_tabulated_chain_reaches_a_worker():
    chain = chain_of(sde(["dX = -t*X * dt + dW"], {"X": 1}, "X"), "exact", 3)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(chain)).table, chain.table)


@pytest.mark.parametrize(
    ("equations", "reason"),
    [
        (["dX = (1 - X) * dt + sqrt(X) * dW"], "its noise is neither"),
        (["dX = -X^3 * dt + dW"], "its drift is not linear in X"),
        (["dX = -sign(X) * dt + dW"], "its drift is not linear in X"),
        (["dX = X*(1 - X) * dt + X * dW"], "not linear in log X"),
        (["dS = S * dW", "dX = S * dt"], "its drift is not linear in log S"),
        (["dS = dW1", "dX = S*X * dW2"], "its noise is neither"),
        (["dX = -X/(T - t) * dt + dW"], "not finite at t = 1"),
        (["dX = 1000*X * dt + dW"], "overflows"),
    ],
)
def test_other_equations_are_refused_with_the_reason(equations, reason):
    problem = sde(equations, {equation[1]: 1 for equation in equations}, "X")
    with pytest.raises(ConfigError, match=reason):
        solve("smc", problem, scheme="exact", paths=100)


@pytest.mark.parametrize("keys", [{"payoff": "exp(-integral(r))"}, {"payoff": "1", "discount": "r"}])
def test_the_integral_of_a_gaussian_state_needs_no_steps(keys):
    speed, level, sigma, start, horizon = 0.5, 0.04, 0.1, 0.02, 5
    problem = sde([f"dr = {speed}*({level} - r) dt + {sigma} dW"], {"r": start}, horizon=horizon, **keys)
    loading = (1 - math.exp(-speed * horizon)) / speed
    convexity = (level - sigma**2 / (2 * speed**2)) * (loading - horizon) - (sigma * loading) ** 2 / (
        4 * speed
    )
    result = solve("smc", problem, 1e-5, scheme="exact", sampling="sobol")
    assert result.settings["steps"] == 1
    assert within(result, math.exp(convexity - loading * start))
