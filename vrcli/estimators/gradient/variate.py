"""One kernel for a stride of steps and its variate: the system (2.10), with nothing left to discretise.

A path is worth L·(value + A) − A − offset, for its likelihood ratio L and a constant A. What a stride adds to
the offset has mean zero exactly, given the stride's start, so the mean is the chain's whatever the fit.
"""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

from vrcli.estimators.gradient import tilting
from vrcli.estimators.gradient.expansion import Expansion, dot
from vrcli.kernels import Kernel, trace_kernel
from vrcli.kernels.kernel import Position
from vrcli.kernels.lowering import lowered
from vrcli.kernels.vectors import Vec, muladd, select
from vrcli.meter import derived
from vrcli.problem import TIME
from vrcli.regression.standardisation import standardisation_symbols
from vrcli.schemes import STEP
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic.functions import Symbol

Values = dict[Symbol, Vec]
Terms = dict[tuple[Symbol, ...], Vec]


@dataclass(frozen=True)
class Stride:
    """`steps` steps under one expansion, which is of one fit or, if `blended`, of a mix of two."""

    dynamics: Dynamics
    expansion: Expansion
    variate: str
    steps: int
    blended: bool

    @property
    def fit_symbols(self) -> tuple[Symbol, ...]:
        placement = standardisation_symbols(len(self.dynamics.model.markov_state))
        return (*self.dynamics.table, *placement, *self.expansion.coefficients)

    def trace(self, _: Position, carried: list[Vec], *groups: list[Vec]) -> list[Vec]:
        dynamics, law = self.dynamics, self.dynamics.scheme.law
        *noise, parameters, tables, whole, fit, next_fit, (blend,), (shift, floor) = groups
        shared = _named(dynamics.model.parameters, parameters)
        state, (offset, weight) = _named(dynamics.state, carried[:-2]), carried[-2:]
        start = shared | _named(dynamics.table, whole) | state
        centre = shared | lowered(self.expansion.centre, start)
        fitted = lowered(self.expansion.fitted, centre | _named(self.fit_symbols, fit))
        if self.blended:
            later = lowered(self.expansion.fitted, centre | _named(self.fit_symbols, next_fit))
            fitted = {key: muladd(blend, later[key] - value, value) for key, value in fitted.items()}
        terms = self.expansion.terms(lowered(self.expansion.step, start), fitted)
        money = {"discount": dynamics.discount, "accrued": dynamics.accrued}
        before, after = lowered(money, start), lowered(money, centre | {TIME: start[TIME] + start[STEP]})

        means: Values = {}
        if self.variate != "control":
            to_come = muladd(after["discount"], fitted[()], after["accrued"] - before["accrued"] + shift)
            means = self._means(terms, after["discount"], to_come, floor)
        draws = self._draws(noise, means)
        updates = dict(zip(dynamics.state, dynamics.updates, strict=True))
        for drawn, table in zip(draws, _split(tables, self.steps), strict=True):
            state = lowered(updates, shared | _named(dynamics.table, table) | state | drawn)

        scale = after["discount"]
        if self.variate != "control":
            reweighted = tilting.reweighted(
                law, weight, [(drawn[y], means[y]) for drawn in draws for y in means]
            )
            level = before["accrued"] + to_come if self.variate == "combined" else before["accrued"]
            offset, weight, scale = muladd(reweighted - weight, level, offset), reweighted, scale * reweighted
        if self.variate != "importance" and (martingale := self._martingale(terms, draws)):
            offset = muladd(scale, martingale, offset)
        return [*state.values(), offset, weight]

    def _means(self, terms: Terms, discount: Vec, to_come: Vec, floor: Vec) -> Values:
        """θ = b/û (2.14) for each step of the stride. It fades out where the fit is below `floor`."""
        size = select(to_come > floor, to_come, floor)
        ratio = select(to_come > 0.0, to_come, 0.0) * (discount / math.sqrt(self.steps)) / (size * size)
        law, increments = self.dynamics.noise[0]
        return {
            y: tilting.bounded(law, terms[y,] * ratio if (y,) in terms else ratio.like(0.0))
            for y in increments
        }

    def _draws(self, noise: Sequence[list[Vec]], means: Values) -> list[Values]:
        law, draws = self.dynamics.scheme.law, [Values() for _ in range(self.steps)]
        for symbols, rows in zip(self.dynamics.noise_symbols, noise, strict=True):
            for drawn, values in zip(draws, _split(rows, self.steps), strict=True):
                for y, value in zip(symbols, values, strict=True):
                    drawn[y] = tilting.tilted(law, value, means[y]) if y in means else value
        return draws

    def _martingale(self, terms: Terms, draws: list[Values]) -> Vec | None:
        """Σ b_i Y_i + ½ Σ c_ij (Y_i Y_j − δ_ij) in the stride's own noise Y. Areas go as h, not as √h."""
        summed: Values = {}
        for group, (law, symbols) in enumerate(self.dynamics.noise):
            for y in symbols:
                total = functools.reduce(operator.add, (drawn[y] for drawn in draws))
                power = 1 if group and law == "sign" else 0.5
                summed[y] = total * self.steps**-power if self.steps > 1 else total

        def polynomial(y: Symbol, z: Symbol | None = None) -> Vec:
            if y == z:
                return muladd(summed[y] * 0.5, summed[y], -0.5)
            return summed[y] if z is None else summed[y] * summed[z]

        return dot((term, polynomial(*key)) for key, term in terms.items())


@derived
def stride_kernel(stride: Stride) -> Kernel:
    """It takes the state with the offset and L below it, then a stride's worth of each group of noise.

    Its scalars are the parameters, the steps' rows of the table, the stride's own row, two fits, the second's
    weight, and A with the floor of û + A.
    """
    dynamics, fit = stride.dynamics, len(stride.fit_symbols)
    rows = [len(dynamics.state) + 2, *(stride.steps * len(symbols) for symbols in dynamics.noise_symbols)]
    table = len(dynamics.table)
    scalars = [len(dynamics.model.parameters), stride.steps * table, table, fit, fit, 1, 2]
    return trace_kernel(stride.trace, rows, scalars)


def _named(symbols: Sequence[Symbol], values: Sequence[Vec]) -> Values:
    return dict(zip(symbols, values, strict=True))


def _split(values: list[Vec], parts: int) -> list[list[Vec]]:
    size = len(values) // parts
    return [values[k * size : (k + 1) * size] for k in range(parts)]
