"""An output is a function g(m) of the expectations m that are sampled, and its error is that of ∇g·m.

This is the delta method. A payoff is itself an expectation, so only statistics need it.
"""

import itertools

import numpy as np

from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.problem import Model, Problem
from vrcli.simulation.power_sums import Pairs
from vrcli.symbolic.algebra import derivative, evaluate, variables
from vrcli.symbolic.functions import Expr

SCALE_FLOOR = 0.1
"""A relative ε refers to at least this share of the mean absolute sample, so that a value of 0 can be met."""


class Outputs:
    """This holds what a run has learnt about its outputs so far, and `revise` brings it up to date.

    `jacobian` is ∇g at the latest means, or None where the outputs are the expectations themselves. `scales`
    are the magnitudes that a relative ε refers to.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.names = tuple(output.name for output in problem.model.outputs)
        self.jacobian: Array | None = None
        self.floors = np.zeros(len(self.names))
        self.scales = np.zeros(len(self.names))

    @property
    def has_statistics(self) -> bool:
        return has_statistics(self.problem.model)

    @property
    def pairs(self) -> Pairs:
        """The pairs of expectations that meet in some output, whose covariance its error needs."""
        return _pairs(self.problem.model)

    def expectations_of(self, output: int) -> tuple[int, ...]:
        return tuple(_slopes(self.problem.model)[output])

    def revise(self, means: Array) -> Array:
        """Takes the latest estimate of the expectations, and returns the outputs that it gives."""
        model, values = self.problem.model, means[: len(self.names)]
        if self.has_statistics:
            point = {each.symbol: float(mean) for each, mean in zip(model.expectations, means, strict=True)}
            point |= self.problem.scope.values
            values = np.array([evaluate(output.formula, point) for output in model.outputs])
            jacobian = np.zeros((len(values), len(means)))
            for row, slopes in zip(jacobian, _slopes(model), strict=True):
                row[list(slopes)] = [evaluate(slope, point) for slope in slopes.values()]
            # The standard deviation of a constant has no derivative, and needs none.
            self.jacobian = np.nan_to_num(jacobian, posinf=0, neginf=0)
        self.scales = np.fmax(abs(values), self.floors)
        return values

    def start_from(self, samples: Array) -> None:
        """Takes a pilot's (expectation, path) samples, which also set the floors of the scales."""
        means = samples.mean(axis=1)
        values = self.revise(means)
        if self.jacobian is not None:
            samples = values[:, None] + self.jacobian @ (samples - means[:, None])
        self.floors = np.nan_to_num(SCALE_FLOOR * abs(samples).mean(axis=1))
        self.revise(means)


def has_statistics(model: Model) -> bool:
    """Returns whether the outputs are anything other than the expectations themselves, one for one."""
    return [output.formula for output in model.outputs] != [each.symbol for each in model.expectations]


@derived
def _slopes(model: Model) -> list[dict[int, Expr]]:
    """Returns each output's derivatives, by the position of the expectation."""
    position = {each.symbol: k for k, each in enumerate(model.expectations)}
    slopes = []
    for output in model.outputs:
        used = sorted(variables(output.formula) & position.keys(), key=position.__getitem__)
        slopes.append({position[symbol]: derivative(output.formula, symbol) for symbol in used})
    return slopes


@derived
def _pairs(model: Model) -> Pairs:
    return tuple(sorted({pair for used in _slopes(model) for pair in itertools.combinations(used, 2)}))
