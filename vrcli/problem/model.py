"""A problem as algebra (`Model`) and the numbers that go into it (`Problem`)."""

import math
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, derivative, digest, variables
from vrcli.symbolic.functions import Expr, Symbol, internal
from vrcli.symbolic.scope import Scope

TIME, HORIZON = internal("t"), internal("T")


@dataclass(frozen=True)
class Functional:
    """Extra state that carries `kind` (running_min, running_max, integral or average) of `argument`."""

    symbol: Symbol
    kind: str
    argument: Expr
    dates: int = 1

    @property
    def is_extremum(self) -> bool:
        return self.kind.startswith("running")


@dataclass(frozen=True)
class Model:
    """dX = drift dt + diffusion dB in Itô form, with B = factor·W for independent Brownian motions W.

    Parameters are symbols here, so a sweep over them derives and compiles once.
    """

    states: tuple[Symbol, ...]
    drift: tuple[Expr, ...]
    diffusion: tuple[tuple[Expr, ...], ...]
    factor: tuple[tuple[Expr, ...], ...]
    correlation: tuple[tuple[Expr, ...], ...]
    parameters: tuple[Symbol, ...] = ()
    payoff: Expr = fn.ZERO
    discount: Expr = fn.ZERO
    source: Expr = fn.ZERO
    functionals: tuple[Functional, ...] = ()
    nonnegative: tuple[Symbol, ...] = ()

    @cached_property
    def _hash(self) -> int:
        return hash((self.states, self.drift, self.payoff))

    def __hash__(self) -> int:
        return self._hash

    def __getstate__(self) -> dict[str, object]:
        # Hashes of names differ between processes.
        return {name: value for name, value in vars(self).items() if name != "_hash"}

    @property
    def drivers(self) -> int:
        """The number of Brownian motions B that the equations name."""
        return len(self.factor)

    @property
    def noises(self) -> int:
        """The number of independent Brownian motions W: fewer where the correlation is singular."""
        return len(self.factor[0]) if self.factor else 0

    @property
    def markov_state(self) -> tuple[Symbol, ...]:
        """What the value of the problem depends on, and so what a basis sees."""
        return (*self.states, *(functional.symbol for functional in self.functionals))

    @property
    def has_extrema(self) -> bool:
        return any(functional.is_extremum for functional in self.functionals)

    @property
    def grid_multiple(self) -> int:
        """Every averaging date is on a grid whose number of steps is a multiple of this."""
        return math.lcm(*(functional.dates for functional in self.functionals))

    @cached_property
    def has_smooth_coefficients(self) -> bool:
        coefficients = sp.Tuple(*self.drift, *(entry for row in self.diffusion for entry in row))
        return not contains(coefficients, fn.JUMPS + fn.KINKS, (*self.states, TIME))

    @cached_property
    def has_smooth_payoff(self) -> bool:
        return not self.has_extrema and not contains(self.rewards, fn.JUMPS + fn.KINKS, self.markov_state)

    @cached_property
    def has_jump_in_payoff(self) -> bool:
        return contains(self.rewards, fn.JUMPS, self.markov_state)

    @property
    def rewards(self) -> Expr:
        return sp.Tuple(self.payoff, self.discount, self.source, *(f.argument for f in self.functionals))

    def gradient(self, expr: Expr) -> dict[int, Expr]:
        """The partial derivatives that are not plainly zero, by the state's position."""
        present = variables(expr)
        return {i: derivative(expr, x) for i, x in enumerate(self.states) if x in present}

    def loadings(self, expr: Expr) -> dict[int, Expr]:
        """L^k expr = Σ_i diffusion_ik ∂_i expr: the coefficient of each dB_k in d(expr), if not zero."""
        terms: dict[int, list[Expr]] = {}
        for i, slope in self.gradient(expr).items():
            for k, entry in enumerate(self.diffusion[i]):
                if entry != 0 and slope != 0:
                    terms.setdefault(k, []).append(entry * slope)
        return {k: sp.Add(*terms[k]) for k in sorted(terms)}

    def volatility(self, expr: Expr) -> tuple[Expr, ...]:
        """σᵀ∇expr: the coefficient of each independent dW in d(expr)."""
        loadings = self.loadings(expr).items()
        return tuple(sp.Add(*(x * self.factor[k][w] for k, x in loadings)) for w in range(self.noises))

    def covariation(self, first: dict[int, Expr], second: dict[int, Expr]) -> Expr:
        """d⟨A, B⟩/dt, from the loadings of A and B."""
        return sp.Add(*(a * b * self.correlation[k][n] for k, a in first.items() for n, b in second.items()))

    def generator(self, expr: Expr) -> Expr:
        """L⁰ expr = (∂_t + drift·∇ + ½ Σ:∇²) expr."""
        terms = [derivative(expr, TIME)]
        for i, slope in self.gradient(expr).items():
            own = self.loadings(self.states[i])
            terms += [self.drift[i] * slope, self.covariation(own, self.loadings(slope)) / 2]
        return sp.Add(*terms)


@dataclass(frozen=True, eq=False)
class Problem:
    """E[D(T) payoff + ∫ D source dt], or its optimal stopping version if `exercise` has dates.

    `scope` reads further text of the user's, such as a basis, in the problem's own names.
    """

    model: Model
    scope: Scope
    initial: tuple[float, ...]
    horizon: float
    exercise: tuple[float, ...] = ()
    driver_names: tuple[str, ...] = ()

    @property
    def values(self) -> tuple[float, ...]:
        """The values of `model.parameters`."""
        return tuple(self.scope.values[parameter] for parameter in self.model.parameters)

    @property
    def start(self) -> dict[Symbol, float]:
        """The parameters, the time and the SDE's states at time 0."""
        return {**self.scope.values, TIME: 0.0, **dict(zip(self.model.states, self.initial, strict=True))}

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the mathematics, whatever its spelling and whichever parameters go unused."""
        model = self.model
        rows = (model.states, model.drift, *model.diffusion, *model.factor)
        carried = [(f.symbol, f.argument) for f in model.functionals]
        exprs = (*rows, *carried, model.payoff, model.discount, model.source)
        numbers = repr((self.initial, self.horizon, self.exercise))
        return digest(
            exprs, self.scope.values, numbers + repr([(f.kind, f.dates) for f in model.functionals])
        )
