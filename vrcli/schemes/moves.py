"""A rule turns one state's equation into its move over a step. These are the terms that the rules share."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from vrcli.problem import Model
from vrcli.schemes.absorption import Absorption, Immigration
from vrcli.schemes.base import STEP, Condition, dot
from vrcli.schemes.square_root import Draw, SquareRootProcess
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, simplified, substitute
from vrcli.symbolic.functions import ONE, PERIOD_TIME, TIME, ZERO, Expr, Symbol
from vrcli.symbolic.powers import squared

ROUNDING = fn.number(1e-12)
"""This slack lets a condition that holds with equality, such as s² = 4a, pass whichever way it is rounded."""

# Numbers near 1 that cancel on paper leave less than this: a few units in the last place.
_ROUNDED_ZERO = 1e-15


@dataclass(frozen=True)
class Equation:
    """This is dx = drift dt + Σ noise_k dB_k for one state of a model. `driven` holds each ΔB/√h."""

    model: Model
    state: Symbol
    drift: Expr
    noise: dict[int, Expr]
    driven: Sequence[Expr]

    @property
    def variance(self) -> Expr:
        return variance_of(self.noise, self.model)

    @property
    def name(self) -> str:
        """A prefix for the symbols of this state's further noise."""
        return f"root{self.model.states.index(self.state)}"

    def is_constant(self, expr: Expr) -> bool:
        return not depends(expr, (*self.model.states, TIME, PERIOD_TIME))

    def is_shared(self, expr: Expr) -> bool:
        """Returns whether all paths have the same value of the expression."""
        return not depends(expr, self.model.states)

    @property
    def is_autonomous(self) -> bool:
        """Whether no other state enters."""
        return not depends(sp.Tuple(self.drift, *self.noise.values()), set(self.model.states) - {self.state})

    def shock(self, loadings: dict[int, Expr]) -> Expr:
        """Returns Σ loadings_k ΔB_k/√h."""
        return dot(list(loadings.values()), [self.driven[k] for k in loadings])


@dataclass(frozen=True)
class Move:
    """This is a state's next value, with what the other states may use of it.

    `integral` estimates ∫x dt better than the trapezoidal rule. `square_root` is given if the state is itself
    such a process. An `interior` state does not reach a point where its coefficients have no derivative.
    A state that `has_pole` is a negative power of an exact draw. `laws` are the exact ones that the move
    uses, and whose further noise the step must draw.
    """

    value: Expr
    weak_order: float
    conditions: tuple[Condition, ...] = ()
    integral: Expr | None = None
    square_root: tuple[SquareRootProcess, Draw] | None = None
    is_interior: bool = False
    is_logarithmic: bool = False
    has_root: bool = False
    has_pole: bool = False
    laws: tuple[Absorption | Immigration, ...] = ()

    @property
    def inflows(self) -> tuple[Expr, ...]:
        """The ratio 2a/s² at each root that has an exact law."""
        given = [shape for law in self.laws if isinstance(law, Immigration) for shape in law.shapes]
        return tuple(given) if given or not self.laws else (ZERO,)


def variance_of(noise: dict[int, Expr], model: Model) -> Expr:
    """Returns the variance rate of Σ noise_k dB_k, with no root left that squaring removes."""
    crossed = (noise[k] * noise[n] * model.correlation[k][n] for k in noise for n in noise if k != n)
    return sp.Add(*map(squared, noise.values()), *crossed)


def without_rounding(expr: Expr) -> Expr:
    """Returns the expression multiplied out, less terms such as (1 − 0.75² − (√0.4375)²)·v of rounding."""
    terms = sp.Add.make_args(simplified(expr))
    return sp.Add(*(term for term in terms if abs(term.as_coeff_Mul()[0]) > _ROUNDED_ZERO))


def is_unsigned(factor: Expr) -> bool:
    """Returns whether a factor of a product is a root, a power or an exponential, and so not negative."""
    return isinstance(factor.as_base_exp()[0], fn.sqrt | fn.power | fn.exp)


def sign_of(expr: Expr) -> Expr:
    """Returns ±1, and 1 at zero."""
    return fn.where(fn.less(expr, ZERO), -ONE, ONE)


def starts_nonnegative(x: Symbol) -> Condition:
    return Condition(x, f"{x} starts below zero")


def at_all_times(margin: Expr, cause: str, fix: str = "Use euler.") -> Condition:
    """Returns the condition for a margin that was written at the middle of a step."""
    return Condition(substitute(margin, {STEP: ZERO}), cause, fix)
