"""NumPy on cache-sized batches, with SFC64, its fastest generator."""

import numpy as np

from bench.models import MODELS, mean_and_stderr

_BATCH = {"shifted_5d": 2048, "heston": 8192, "basket": 4096, "gbm": 8192}
_THREE_POINTS = np.array([-1, 0, 0, 0, 0, 1]) * 3**0.5

# Freeing one large block makes glibc reuse batch-sized ones, as it does for vrmc.
np.empty(30 << 17)


def draw(generator, law, shape):
    if law == "gaussian":
        return generator.standard_normal(shape)
    return _THREE_POINTS.take(generator.integers(0, 6, shape, np.uint16))


def stepper(problem, steps):
    model, batch = MODELS[problem], _BATCH[problem]

    def sums(generator):
        state = model.state(np, batch)
        for _ in range(steps):
            state = model.step(np, state, draw(generator, model.law, (model.noises, batch)), 1 / steps)
        values = model.payoff(np, state)
        return values.sum(), values @ values

    def run(paths):
        generator = np.random.Generator(np.random.SFC64(0))
        return mean_and_stderr([sums(generator) for _ in range(paths // batch)], paths)

    return run
