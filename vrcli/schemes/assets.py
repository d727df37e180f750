"""An asset is stepped after the factors, given their new values.

The part of its noise that moves a factor is recovered from that factor's step, as a positive martingale.
The rest is Gaussian given the factors, with their integrated variance. So a proportional asset becomes
x·exp(A + By), where y moves no factor, and its mean grows by exactly exp(∫μ dt).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from vrcli.problem import TIME, Model
from vrcli.schemes.absorption import Absorption, chi_squared_power
from vrcli.schemes.base import ROOT_STEP, STEP, Condition, dot, midway
from vrcli.schemes.decay import decayed_time, end_weight
from vrcli.schemes.moves import Move, is_unsigned, sign_of, starts_nonnegative
from vrcli.schemes.roles import Asset
from vrcli.schemes.square_root import log_martingale, quadratic_exponential
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, substitute, variables
from vrcli.symbolic.functions import HALF, ONE, TINY, ZERO, Expr, Symbol
from vrcli.symbolic.powers import monomial, powers, raised, squared

# The local volatility x^(p−1) is taken no nearer to zero than this, so that its fourth power is finite.
_NEAREST_TO_ZERO = fn.number(1e-30)


@dataclass(frozen=True)
class Factors:
    """These are the factors' moves, and the independent Gaussians `y` that drive the model."""

    model: Model
    moves: dict[Symbol, Move]
    y: Sequence[Symbol]

    @cached_property
    def driven_by(self) -> list[list[Symbol]]:
        """The factors that each independent motion drives."""
        loadings = {x: self.model.volatility(x) for x in self.moves}
        return [[x for x in self.moves if loadings[x][w] != 0] for w in range(self.model.noises)]

    def alone_on(self, motion: int) -> Symbol | None:
        """Returns the factor that this motion drives, if there is just one and no other motion drives it."""
        driven = self.driven_by[motion]
        return (
            driven[0] if len(driven) == 1 and sum(driven[0] in each for each in self.driven_by) == 1 else None
        )

    def floored(self, expr: Expr) -> Expr:
        """Returns the expression with max(x, 0) for each factor x that is kept nonnegative."""
        return substitute(
            expr, {x: fn.maximum(x, ZERO) for x in self.model.kept_nonnegative if x in self.moves}
        )

    def at_end(self, expr: Expr) -> Expr:
        """Returns the expression at the end of the step."""
        after = {x: move.value for x, move in self.moves.items()}
        kept = {fn.maximum(x, ZERO): move.value for x, move in self.moves.items() if move.has_root}
        return substitute(self.floored(expr), after | kept | {TIME: TIME + STEP})

    def integrated(self, expr: Expr) -> Expr:
        """Returns ∫ expr dt over the step.

        A term that is linear in one factor takes that factor's own `integral`, and any other the trapezoidal
        rule.
        """
        present = [x for x in self.model.states if depends(expr, [x])]
        if not present:
            return STEP * midway(expr)
        if expr.is_Add:
            return sp.Add(*map(self.integrated, expr.args))
        terms, move = powers(midway(expr), present[0]), self.moves.get(present[0])
        if len(present) == 1 and move and move.integral is not None and terms and set(terms) <= {ZERO, ONE}:
            return terms.get(ZERO, ZERO) * STEP + terms.get(ONE, ZERO) * move.integral
        constant, varying = expr.as_independent(*present, TIME, as_Add=False)
        return constant * STEP / 2 * (self.floored(varying) + self.at_end(varying))


@dataclass(frozen=True)
class _Recovered:
    """This is ∫ℓ dW − ½∫ℓ² dt along a factor's motion, less a Gaussian part of variance `unexplained`."""

    log_martingale: Expr
    weak_order: float
    unexplained: Expr = ZERO


def asset_move(asset: Asset, factors: Factors, shared: set[int], absorption: Absorption | None) -> Move:
    """Returns the asset's step. Other assets also use the motions in `shared`.

    An exponent p < 1 lets the asset be absorbed at zero. Its conditional mean is found with the local
    volatility held fixed, and the free noise is then applied as in the CEV model (Choi, Hu and Kwok, 2024).
    """
    x, p, model = asset.state, asset.exponent, factors.model
    on_motions = loadings_on_motions(asset, model)
    local = raised(fn.maximum(x, _NEAREST_TO_ZERO), p - 1)
    recovered = [_recovered(c, w, local, factors) for w, c in on_motions.items() if factors.driven_by[w]]
    free = {w: c for w, c in on_motions.items() if not factors.driven_by[w]}
    variances = {w: factors.integrated(squared(c)) for w, c in free.items()}
    if private := [w for w in free if w not in shared]:
        merged = sp.Add(*(variances.pop(w) for w in private), *(part.unexplained for part in recovered))
        variances[private[0]] = merged
    sizes = [fn.sqrt(variances[w]) * _sign(free[w], factors, is_shared=w in shared) for w in variances]
    variance, shock = sp.Add(*variances.values()), dot(sizes, [factors.y[w] for w in variances])
    exponent = factors.integrated(asset.growth) + sp.Add(*(part.log_martingale for part in recovered))

    coefficients = sp.Tuple(asset.growth, *asset.loadings)
    is_smooth = not contains(coefficients, fn.KINKS + fn.DISCONTINUITIES, model.states)
    order = min([2 if is_smooth else 1, *(part.weak_order for part in recovered)])
    if asset.is_logarithm:
        return Move(x + exponent - variance / 2 + shock, order)
    if p == 1:
        is_guarded = contains(sp.Tuple(*model.coefficients), (*fn.KINKS, fn.sqrt, fn.power), [x])
        needed = (starts_nonnegative(x),) if is_guarded else ()
        return Move(x * fn.exp(exponent - variance / 2 + shock), order, needed, is_logarithmic=True)

    if len(variances) == 1:
        ((w, _),) = variances.items()
        y = _sign(free[w], factors, is_shared=w in shared) * factors.y[w]
    else:
        y = shock / fn.sqrt(variance + TINY)
    # Growth at a rate μ is a change of scale and of clock.
    rate = ZERO if depends(asset.growth, model.states) else -(2 - 2 * p) * midway(asset.growth)
    mean, clock = fn.maximum(x, ZERO) * fn.exp(exponent), variance * decayed_time(rate, STEP) / STEP
    in_range = Condition(
        fn.minimum(p - TINY, 1 - p),
        f"the exponent of {x} is not in (0, 1]",
        "Use squared_gaussian or euler.",
        is_usual_at_zero=True,
    )
    conditions = (starts_nonnegative(x), in_range)
    if absorption:
        return Move(absorption.after(mean, clock, y), order, conditions, has_root=True, laws=(absorption,))
    value = quadratic_exponential(mean, _cev_variance(mean, clock, p), y).value
    return Move(value, 1, conditions, has_root=True)


def loadings_on_motions(asset: Asset, model: Model) -> dict[int, Expr]:
    """Returns the asset's loading on each independent motion that drives it."""
    columns = {w: dot(asset.loadings, [row[w] for row in model.factor]) for w in range(model.noises)}
    return {w: loading for w, loading in columns.items() if loading != 0}


def _cev_variance(x: Expr, clock: Expr, p: Expr) -> Expr:
    """The variance of dx = x^p dW after a time τ is about xτ(x^n + p(1 − p)τ)^(1/n − 1), with n = 2 − 2p.

    That is right to second order in τ, exact for p = ½, and has the true power of τ as x → 0.
    """
    n = chi_squared_power(p)
    return x * clock * raised(raised(x, n) + p * n / 2 * clock + TINY, 1 / n - 1)


def _sign(loading: Expr, factors: Factors, is_shared: bool) -> Expr:
    """Returns the sign of a loading. On a motion of the asset's own, a sign set by the states is dropped.

    That does not change the law.
    """
    parts = [c for c in sp.Mul.make_args(loading) if not is_unsigned(c)]
    signed = sp.Mul(*(c for c in parts if is_shared or not depends(c, factors.model.states)))
    return sign_of(factors.floored(midway(signed)))


def _recovered(loading: Expr, motion: int, local: Expr, factors: Factors) -> _Recovered:
    """Returns the part of the asset's logarithm that comes from a motion which also drives a factor.

    `local` is x^(p−1), held at the start of the step.
    """
    model, y, x = factors.model, factors.y[motion], factors.alone_on(motion)
    present = variables(loading).intersection(model.states)
    if x is not None and present == {x}:
        move, term = factors.moves[x], monomial(midway(loading), x)
        if move.square_root and term and term[0] == HALF:
            # s∫√v dW = v′ − v − ah + k∫v dt, and ∫v dt depends on v′ through its end weight.
            (process, draw), c = move.square_root, term[1] * local
            weight = end_weight(process.rate, STEP)
            tilt = c * (1 + process.rate * weight) - c**2 * process.volatility * weight / 2
            unexplained = term[1] ** 2 * fn.maximum(1 - 2 * weight / STEP, ZERO) * move.integral
            return _Recovered(draw.log_martingale(tilt), 2, unexplained)
        if move.is_interior and not contains(loading, fn.KINKS + fn.DISCONTINUITIES, [x]):
            # These are the terms in y and y² of the Itô–Taylor expansion of weak order 2.
            slope = model.volatility(loading)[motion]
            linear = (
                local
                * ROOT_STEP
                * (loading + STEP / 2 * (model.generator(loading) - local * loading * slope))
            )
            return _Recovered(log_martingale(linear, local * slope * STEP / 2, y), 2)
    held = local * ROOT_STEP * factors.floored(midway(loading))
    is_second_order = not present and all(factors.moves[x].weak_order > 1 for x in factors.driven_by[motion])
    return _Recovered(held * y - held**2 / 2, 2 if is_second_order else 1)
