"""diffrax's Euler solver under `jit`, on `UnsafeBrownianPath`, its quick path for fixed steps."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import lineax

from bench.models import BASKET_FACTOR, MODELS, barrier_payoff, call, five_payoff
from bench.with_jax import BATCH, in_batches


class Sde(NamedTuple):
    """dx = drift(x) dt + shock(x, dw), with the variable on the first axis."""

    start: list
    noises: int
    drift: Callable
    shock: Callable
    horizon: float = 1.0


def _heston(in_logs):
    def drift(x):
        variance = jnp.maximum(x[1], 0)
        return jnp.stack([0.05 - variance / 2 if in_logs else 0.05 * x[0], 5 * (0.04 - variance)])

    def shock(x, dw):
        shocks = jnp.stack([dw[0] if in_logs else x[0] * dw[0], -0.125 * dw[0] + 0.25 * 0.75**0.5 * dw[1]])
        return jnp.sqrt(jnp.maximum(x[1], 0)) * shocks

    return Sde([0.0 if in_logs else 100.0, 0.04], 2, drift, shock)


def _five_drift(x):
    cosines = jnp.cos(x[:4])
    shared = -jnp.sin(x[:4]) * cosines**2
    return jnp.concatenate([shared * cosines, shared.sum(axis=0, keepdims=True) / 2])


def _five_shock(x, dw):
    cosines = jnp.cos(x[:4])
    shared = cosines * dw[:4]
    return jnp.concatenate([shared * cosines, shared.sum(axis=0, keepdims=True) + dw[4:]])


def _log_prices(rate, factor, horizon=1.0):
    """log(S/S_0) of geometric Brownian motions, on which Euler's step is exact."""
    factor = jnp.atleast_2d(factor)
    drift = rate - factor[0] @ factor[0] / 2
    size = len(factor)
    return Sde([0.0] * size, size, lambda x: jnp.full_like(x, drift), lambda x, dw: factor @ dw, horizon)


def _five(start):
    return Sde([start] * 5, 5, _five_drift, _five_shock), lambda x: five_payoff(jnp, (x[:4], x[4]))


_AS_WRITTEN = {
    "paper1_5d": _five(0.0),
    "shifted_5d": _five(0.3),
    "heston": (_heston(in_logs=False), lambda x: call(jnp, x[0], 100, 0.05)),
    "basket": (
        Sde([100.0] * 10, 10, lambda x: 0.03 * x, lambda x, dw: x * (0.3 * BASKET_FACTOR @ dw)),
        lambda x: MODELS["basket"].payoff(jnp, (x,)),
    ),
    "gbm": (
        Sde([100.0], 1, lambda x: 0.05 * x, lambda x, dw: 0.2 * x * dw),
        lambda x: call(jnp, x[0], 100, 0.05),
    ),
}


def _solve(sde, steps, key, paths=(), every_step=False):
    def diffusion(t, x, args):
        return lineax.FunctionLinearOperator(lambda dw: sde.shock(x, dw), brownian.shape)

    brownian = diffrax.UnsafeBrownianPath((sde.noises, *paths), key)
    drift = diffrax.ODETerm(lambda t, x, args: sde.drift(x))
    return diffrax.diffeqsolve(
        diffrax.MultiTerm(drift, diffrax.ControlTerm(diffusion, brownian)),
        diffrax.Euler(),
        t0=0.0,
        t1=sde.horizon,
        dt0=sde.horizon / steps,
        y0=jnp.tensordot(jnp.array(sde.start), jnp.ones(paths), axes=0),
        saveat=diffrax.SaveAt(steps=True) if every_step else diffrax.SaveAt(t1=True),
        adjoint=diffrax.ForwardMode(),
        max_steps=steps,
    ).ys


def vmapped_stepper(problem, steps):
    """A solve for each path, under `vmap`, as diffrax's examples do it."""
    sde, payoff = _AS_WRITTEN[problem]
    one_path = jax.vmap(lambda key: payoff(_solve(sde, steps, key)[-1]))
    return in_batches(lambda key: one_path(jax.random.split(key, BATCH)))


def stepper(problem, steps):
    """One solve whose state is a whole batch, which saves splitting a key for each path."""
    sde, payoff = _AS_WRITTEN[problem]
    return in_batches(lambda key: payoff(_solve(sde, steps, key, (BATCH,))[-1]))


def solver(problem, steps):
    def logs(key, *model):
        return _solve(_log_prices(*model), steps, key, (BATCH,), every_step=True)

    def barrier(key):
        key, other = jax.random.split(key)
        return barrier_payoff(jnp, logs(key, 0.15, 1.0)[-1, 0], jax.random.uniform(other, (BATCH,)))

    def heston(key):
        log_price = _solve(_heston(in_logs=True), steps, key, (BATCH,))[-1, 0]
        return call(jnp, 100 * jnp.exp(log_price), 100, 0.05)

    in_logs = {
        "heston": heston,
        "pages_call": lambda key: call(jnp, 100 * jnp.exp(logs(key, 0.15, 1.0)[-1, 0]), 100, 0.15),
        "pages_barrier": barrier,
        "asian": lambda key: call(
            jnp, 120 * jnp.exp(logs(key, 0.02, 0.5, 0.25)).mean(axis=(0, 1)), 120, 0.005
        ),
        "basket": lambda key: call(
            jnp, 100 * jnp.exp(logs(key, 0.03, 0.3 * BASKET_FACTOR).mean(axis=(0, 1))), 100, 0.03
        ),
    }
    return in_batches(in_logs[problem]) if problem in in_logs else stepper(problem, steps)
