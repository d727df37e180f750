"""`jax.grad` over `lax.scan`, in float64 on cache-sized batches, on random or on Sobol points."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy.stats import qmc

from bench.cases import config, heston_call

jax.config.update("jax_enable_x64", True)

_BATCH = 1024
# The derivative of a root is kept finite by this.
_TINY = 1e-12


def _gradient(values, inputs, steps, motions, is_sobol):
    """Turns (inputs, noise by step, motion and path) → values into (paths, seed) → the mean gradient."""
    times = np.arange(1, steps + 1)
    variances, vectors = np.linalg.eigh(np.minimum.outer(times, times))
    components = np.diff(vectors * np.sqrt(variances), axis=0, prepend=0)[:, ::-1]
    gradient = jax.grad(lambda at, noise: values(at, noise).mean())

    @jax.jit
    def on_random_points(seed, batch):
        key = jax.random.fold_in(jax.random.key(seed), batch)
        return gradient(inputs, jax.random.normal(key, (steps, motions, _BATCH)))

    @jax.jit
    def on_sobol_points(points):
        gaussians = ndtri(points + 2.0**-31).T.reshape(steps, motions, _BATCH)
        return gradient(inputs, jnp.tensordot(components, gaussians, 1))

    def run(paths, seed):
        batches = range(paths // _BATCH)
        if is_sobol:
            sobol = qmc.Sobol(steps * motions, seed=seed)
            found = [on_sobol_points(sobol.random(_BATCH)) for _ in batches]
        else:
            found = [on_random_points(seed, batch) for batch in batches]
        return {name: float(np.mean([np.asarray(each[name]) for each in found])) for name in inputs}

    return run


def _euler(at, v, h, first, second):
    """Returns the next variance and the change in log S − rt, under full truncation."""
    root = jnp.sqrt(jnp.maximum(v, _TINY) * h)
    shock = at["rho"] * first + jnp.sqrt(1 - at["rho"] ** 2) * second
    drift = at["kappa"] * (at["theta"] - jnp.maximum(v, 0)) * h
    return v + drift + at["xi"] * root * first, root * shock - root**2 / 2


def _splitting(at, v, h, first, second):
    """Ninomiya and Victoir's step for the variance, and the trapezoidal rule for its integral: order 2."""
    kappa, theta, xi, rho = (at[name] for name in ("kappa", "theta", "xi", "rho"))
    decay, level = jnp.exp(-kappa * h / 2), theta - xi**2 / (4 * kappa)
    middle = (jnp.sqrt(level + (v - level) * decay) + xi * h**0.5 / 2 * first) ** 2
    after = level + (middle - level) * decay
    integral = (v + after) * h / 2
    along = (after - v - kappa * (theta * h - integral)) / xi
    return after, rho * along + jnp.sqrt((1 - rho**2) * integral) * second - integral / 2


def heston(problem, steps, scheme, is_sobol):
    call, move = heston_call(problem), {"euler": _euler, "splitting": _splitting}[scheme]
    inputs = {"S": call.spot, "v": call.v0, "r": call.rate}
    inputs |= {name: getattr(call, name) for name in ("kappa", "theta", "xi", "rho")}

    def values(at, noise):
        def step(state, gaussians):
            v, change = move(at, state[0], call.horizon / steps, *gaussians)
            return (v, state[1] + change), None

        _, logarithm = jax.lax.scan(step, (jnp.full(_BATCH, at["v"]), jnp.zeros(_BATCH)), noise)[0]
        return jnp.maximum(at["S"] * jnp.exp(logarithm) - call.strike * jnp.exp(-at["r"] * call.horizon), 0)

    return _gradient(values, inputs, steps, 2, is_sobol)


def barrier(problem, steps, is_sobol):
    """An indicator has the derivative 0, so each step is weighted by its bridge's chance of survival."""
    source = config(problem)
    named, spot, horizon = source["parameters"], source["sde"]["initial"]["S"], source["sde"]["horizon"]
    inputs = {"S": float(spot), "sigma": named["sigma"], "B": float(named["B"])}

    def values(at, noise):
        variance = at["sigma"] ** 2 * horizon / steps

        def step(state, gaussians):
            height, weight = state
            after = height + named["r"] * horizon / steps - variance / 2 + jnp.sqrt(variance) * gaussians[0]
            survival = -jnp.expm1(-2 * jnp.maximum(height, 0) * jnp.maximum(after, 0) / variance)
            return (after, weight * survival), None

        start = jnp.full(_BATCH, jnp.log(at["S"] / at["B"])), jnp.ones(_BATCH)
        height, weight = jax.lax.scan(step, start, noise)[0]
        # The call is struck at the money.
        return np.exp(-named["r"] * horizon) * weight * jnp.maximum(at["B"] * jnp.exp(height) - spot, 0)

    return _gradient(values, inputs, steps, 1, is_sobol)
