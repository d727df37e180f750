"""What the families share: parameters of three digits, and the form of a config."""

import math


def rounded(value, digits=3):
    return float(f"{value:.{digits}g}")


class Draw:
    def __init__(self, generator):
        self._generator = generator

    def uniform(self, low, high):
        return rounded(self._generator.uniform(low, high))

    def log_uniform(self, low, high):
        return rounded(math.exp(self._generator.uniform(math.log(low), math.log(high))))

    def choice(self, *values):
        return values[self._generator.integers(len(values))]


def problem(equations, initial, horizon, payoff, truth, accuracy, discount=0, **sde):
    """Returns a config. `truth` is undiscounted, and `accuracy` is ε as a share of it."""
    truth = float(truth) * math.exp(-discount * horizon)
    config = {
        "sde": {"equations": equations, "initial": initial, "horizon": horizon, **sde},
        "payoff": payoff,
    }
    if discount:
        config["discount"] = discount
    return config | {"reference": truth, "epsilon": rounded(accuracy * abs(truth), 2)}
