"""Hand-written JAX: `jit` and `scan` on cache-sized batches. On a CPU, no generator beats the default."""

import jax
import jax.numpy as jnp

from bench.models import MODELS, mean_and_stderr

jax.config.update("jax_enable_x64", True)

BATCH = 4096


def in_batches(values):
    """Turn key → a batch of values into (paths, seed) → their mean and its standard error."""

    @jax.jit
    def sums(seed, batch):
        drawn = values(jax.random.fold_in(jax.random.key(seed), batch))
        return jnp.array([drawn.sum(), drawn @ drawn])

    def run(paths, seed=0):
        return mean_and_stderr([sums(seed, batch) for batch in range(paths // BATCH)], paths)

    return run


def _draw(key, law, shape):
    if law == "gaussian":
        return jax.random.normal(key, shape)
    bits = jax.random.bits(key, shape, jnp.uint32)
    return jnp.where(bits < 2**32 // 6, 3**0.5, jnp.where(bits < 2**32 // 3, -(3**0.5), 0.0))


def stepper(problem, steps):
    model = MODELS[problem]

    def step(carry, key):
        # Noise is drawn a step ahead, or XLA would draw it again for each use.
        state, z = carry
        return (model.step(jnp, state, z, 1 / steps), _draw(key, model.law, z.shape)), None

    def values(key):
        keys = jax.random.split(key, steps)
        carry = model.state(jnp, BATCH), _draw(keys[0], model.law, (model.noises, BATCH))
        state, z = jax.lax.scan(step, carry, keys[1:])[0]
        return model.payoff(jnp, model.step(jnp, state, z, 1 / steps))

    return in_batches(values)
