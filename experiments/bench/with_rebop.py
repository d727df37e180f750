"""The direct method of rebop, through its core, since the public `run` builds an xarray for each path."""

import numpy as np
import rebop


def birth_death():
    system = rebop.Gillespie()
    system.add_reaction(0.1, ["X"], ["X", "X"])
    system.add_reaction(0.11, ["X"], [])
    core = system.gillespie
    core.set_init({"X": 100})

    def run(paths):
        ends = (core.run(50, 1, params={}, seed=seed, sparse=False, var_names=None) for seed in range(paths))
        return np.array([species["X"][-1] for _, species in ends], float)

    return run
