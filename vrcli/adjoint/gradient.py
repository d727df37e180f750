"""The pathwise gradient of a chain's value is a sampler like any other."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vrcli.adjoint.differentiation import vector_jacobian_product
from vrcli.adjoint.recursions import PATH_VALUE, adjoint_recursion
from vrcli.adjoint.sweep import BackwardSweep, segment_length
from vrcli.kernels import Array
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.named_kernel import NamedKernel
from vrcli.simulation.sampler import Layout
from vrcli.symbolic import functions as fn
from vrcli.symbolic.functions import Expr, Symbol

# The recorded states of a segment take up to 16 MiB. That is more than a whole tile normally has, so only a
# very long path is simulated twice.
_SEGMENT_FLOATS = 1 << 21


@dataclass(frozen=True, eq=False)
class PathwiseGradient:
    """This sampler has a row for the derivative of the chain's first value in each of `inputs`.

    An SDE's state stands for its initial value, and a column of the table for a shift of all its entries.
    These are partial derivatives: that in a parameter holds the initial values and the table fixed.
    """

    chain: Chain
    inputs: tuple[Symbol, ...]

    def at(self, problem: Problem) -> "PathwiseGradient":
        return replace(self, chain=self.chain.at(problem))

    @property
    def layout(self) -> Layout:
        return self.chain.layout

    @property
    def floats_per_path(self) -> int:
        return self.chain.floats_per_path + self.chain.steps * self._sweep.floats_per_step

    @cached_property
    def _sweep(self) -> BackwardSweep:
        dynamics = self.chain.dynamics
        return BackwardSweep(self.chain, adjoint_recursion(dynamics, dynamics.value, self.inputs))

    @cached_property
    def _at_start(self) -> NamedKernel:
        return NamedKernel(
            self.chain,
            _through_initial_values(self.chain.dynamics, self.inputs),
            tiles={"adjoints": self._sweep.recursion.symbols, "path_value": [PATH_VALUE]},
            scalars={"initial": self.chain.dynamics.model.states},
        )

    def __call__(self, noise: Sequence[Array]) -> Array:
        width, rows = noise[0].shape[-1], self._sweep.floats_per_step
        for segment in self._sweep(noise, segment_length(_SEGMENT_FLOATS, width=width, floats_per_step=rows)):
            adjoints, path_value = segment.adjoints[0], segment.path_value
        initial = np.array(self.chain.problem.initial, float)
        return self._at_start(adjoints=adjoints, path_value=path_value, initial=initial, at=0)


@derived
def _through_initial_values(dynamics: Dynamics, inputs: tuple[Symbol, ...]) -> tuple[Expr, ...]:
    """Returns the gradient in terms of the adjoints at time 0, where path state may depend on the inputs."""
    recursion = adjoint_recursion(dynamics, dynamics.value, inputs)
    starts = dict(zip(dynamics.state, dynamics.initial, strict=True))
    cotangents = [(recursion.adjoint_of(x), starts.get(x, x)) for x in recursion.variables]
    gradient = vector_jacobian_product(cotangents, inputs, nonnegative=dynamics.model.bounded_states)
    # A derivative can be finite where the value is not, as that of log is below zero.
    return tuple(derivative + fn.unless_finite(PATH_VALUE) for derivative in gradient)
