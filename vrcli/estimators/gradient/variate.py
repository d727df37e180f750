"""One kernel takes a macro step and adds its variate. It is the discrete form of the system (2.10).

A path's estimate is L·(value + A) − A − M, for its likelihood ratio L, a constant shift A and a martingale M.
What a macro step adds to M has mean zero exactly, given its start, so the fit cannot change the mean.
"""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from vrcli.estimators.gradient.expansion import Derivatives, Expansion, dot
from vrcli.estimators.gradient.noise import expandable_noise
from vrcli.kernels.keywords import KeywordKernel
from vrcli.kernels.lowering import lowered
from vrcli.kernels.vectors import Vec, muladd, select
from vrcli.meter import derived
from vrcli.problem import TIME
from vrcli.regression.standardisation import standardisation_symbols
from vrcli.schemes import STEP
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic.functions import Symbol, internal

Values = dict[Symbol, Vec]

# The tilt θ is bounded so that the likelihood ratio has no heavy tail. A Gaussian variable moves by at most
# one standard deviation, and each outcome of a discrete one keeps at least a fifth of its probability.
_LARGEST_SHIFT = 1.0
_LARGEST_CHANGE_OF_PROBABILITY = 0.8

_GAUSSIAN, _TILT = internal("gaussian"), internal("tilt")


class _Accounts(NamedTuple):
    """These are the discount factor and the accrued source at one time."""

    discount: Vec
    accrued: Vec


def noise_name(group: int) -> str:
    """Returns the keyword under which the kernel takes that group of noise."""
    return f"noise_{group}"


@dataclass(frozen=True)
class MacroStep:
    """This takes `steps` steps under one expansion, of one fit or, if `interpolates`, of a mean of two."""

    dynamics: Dynamics
    expansion: Expansion
    variate: str
    steps: int
    interpolates: bool

    @property
    def fit_symbols(self) -> tuple[Symbol, ...]:
        """A fit consists of the table's row at its time, its standardisation and its coefficients."""
        standardisation = standardisation_symbols(len(self.dynamics.model.markov_state))
        return (*self.dynamics.table, *standardisation, *self.expansion.coefficients)

    def trace(
        self,
        *,
        carried: list[Vec],
        parameters: list[Vec],
        step_tables: list[Vec],
        macro_table: list[Vec],
        fit: list[Vec],
        next_fit: list[Vec],
        next_weight: list[Vec],
        shift: list[Vec],
        floor: list[Vec],
        **noise: list[Vec],
    ) -> list[Vec]:
        """Returns `carried` after the macro step. Its rows are the state, then M, then L."""
        dynamics, expansion = self.dynamics, self.expansion
        *rows, martingale, ratio = carried
        constants, state = _named(dynamics.model.parameters, parameters), _named(dynamics.state, rows)
        start = constants | _named(dynamics.table, macro_table) | state
        centre = constants | lowered(expansion.centre, start)
        fitted = lowered(expansion.fitted, centre | _named(self.fit_symbols, fit))
        if self.interpolates:
            later = lowered(expansion.fitted, centre | _named(self.fit_symbols, next_fit))
            fitted = {key: muladd(next_weight[0], later[key] - now, now) for key, now in fitted.items()}
        terms = expansion.terms(step=lowered(expansion.step, start), fitted=fitted)
        before, after = self._accounts(start), self._accounts(centre | {TIME: start[TIME] + start[STEP]})

        tilts: Values = {}
        if self.variate != "control":
            # This is A plus the fitted value still to come, in the money of time 0.
            to_come = muladd(after.discount, fitted[()], after.accrued - before.accrued + shift[0])
            tilts = self._tilts(terms, discount=after.discount, to_come=to_come, floor=floor[0])
        draws = self._draws(noise, tilts)
        updates = dict(zip(dynamics.state, dynamics.updates, strict=True))
        for drawn, table in zip(draws, _split(step_tables, self.steps), strict=True):
            state = lowered(updates, constants | _named(dynamics.table, table) | state | drawn)

        scale = after.discount
        if self.variate != "control":
            # The change in L has mean zero, so any multiple of it that is known beforehand may join M.
            known = before.accrued + to_come if self.variate == "combined" else before.accrued
            new_ratio = ratio * self._likelihood_ratio(draws, tilts) if tilts else ratio
            martingale = muladd(new_ratio - ratio, known, martingale)
            ratio, scale = new_ratio, scale * new_ratio
        if self.variate != "importance" and (control := self._control(terms, draws)):
            martingale = muladd(scale, control, martingale)
        return [*state.values(), martingale, ratio]

    def _accounts(self, values: Values) -> _Accounts:
        exprs = {"discount": self.dynamics.discount, "accrued": self.dynamics.accrued}
        return _Accounts(**lowered(exprs, values))

    def _tilts(self, terms: Derivatives[Vec], *, discount: Vec, to_come: Vec, floor: Vec) -> Values:
        """Returns the mean θ = b/û (2.14) of each increment. It fades to 0 as û falls from `floor` to 0."""
        floored = select(to_come > floor, to_come, floor)
        scale = select(to_come > 0.0, to_come, 0.0) * (discount / math.sqrt(self.steps)) / (floored * floored)
        group, limit = self.dynamics.increments, _LARGEST_SHIFT
        if group.law.outcomes:
            limit = _LARGEST_CHANGE_OF_PROBABILITY / max(abs(outcome.value) for outcome in group.law.outcomes)
        return {
            y: _clipped(terms[y,] * scale, limit) if (y,) in terms else scale.like(0.0) for y in group.symbols
        }

    def _draws(self, noise: dict[str, list[Vec]], tilts: Values) -> list[Values]:
        """Returns the random variables of each step. Those that are tilted arrive as Gaussian ones."""
        draws = [Values() for _ in range(self.steps)]
        for k, group in enumerate(self.dynamics.noise):
            for drawn, rows in zip(draws, _split(noise[noise_name(k)], self.steps), strict=True):
                for y, row in zip(group.symbols, rows, strict=True):
                    drawn[y] = row
                    if y in tilts:
                        drawn |= lowered(
                            {y: group.law.tilted(_GAUSSIAN, _TILT)}, {_GAUSSIAN: row, _TILT: tilts[y]}
                        )
        return draws

    def _likelihood_ratio(self, draws: list[Values], tilts: Values) -> Vec:
        values, pairs = Values(), []
        for k, (y, tilt) in enumerate(tilts.items()):
            for step, drawn in enumerate(draws):
                variable, mean = internal("drawn", k, step), internal("tilt", k)
                values |= {variable: drawn[y], mean: tilt}
                pairs.append((variable, mean))
        return lowered({"ratio": self.dynamics.increments.law.likelihood_ratio(pairs)}, values)["ratio"]

    def _control(self, terms: Derivatives[Vec], draws: list[Values]) -> Vec | None:
        """Returns Σ b_i Y_i + ½ Σ c_ij (Y_i Y_j − δ_ij), where Y is the noise of the whole macro step.

        A variable that enters a step with the factor h^(p/2) has Y = Σ y / n^(p/2) over n steps.
        """
        summed: Values = {}
        for y, power in expandable_noise(self.dynamics).items():
            total = functools.reduce(operator.add, (drawn[y] for drawn in draws))
            summed[y] = total * self.steps ** (-power / 2) if self.steps > 1 else total

        def polynomial(y: Symbol, z: Symbol | None = None) -> Vec:
            if y == z:
                return muladd(summed[y] * 0.5, summed[y], -0.5)
            return summed[y] if z is None else summed[y] * summed[z]

        return dot((term, polynomial(*key)) for key, term in terms.items())


@derived
def macro_step_kernel(macro: MacroStep) -> KeywordKernel:
    """Returns the compiled `macro.trace`.

    The noise and `step_tables` have all its steps, one after another.
    """
    dynamics = macro.dynamics
    noise = {noise_name(k): macro.steps * len(group.symbols) for k, group in enumerate(dynamics.noise)}
    scalars = {
        "parameters": len(dynamics.model.parameters),
        "step_tables": macro.steps * len(dynamics.table),
        "macro_table": len(dynamics.table),
        "fit": len(macro.fit_symbols),
        "next_fit": len(macro.fit_symbols),
        "next_weight": 1,
        "shift": 1,
        "floor": 1,
    }
    return KeywordKernel.traced(
        macro.trace, rows={"carried": len(dynamics.state) + 2, **noise}, scalars=scalars
    )


def _clipped(x: Vec, limit: float) -> Vec:
    """Returns x within ±limit, and 0 for NaN."""
    return select(x > limit, limit, select(x < -limit, -limit, select(abs(x) < math.inf, x, 0.0)))


def _named(symbols: Sequence[Symbol], values: Sequence[Vec]) -> Values:
    return dict(zip(symbols, values, strict=True))


def _split(values: list[Vec], parts: int) -> list[list[Vec]]:
    size = len(values) // parts
    return [values[k * size : (k + 1) * size] for k in range(parts)]
