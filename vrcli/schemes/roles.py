"""The schemes that match moments step the states in three rounds, by the role that each plays.

An *asset* has dx = μx dt + x^p Σ c_k dB_k with μ and c free of x, and only integrals depend on it. An
*integral* has no noise, and nothing else depends on it. Every other state is a *factor*.
"""

from dataclasses import dataclass, replace

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import TIME, Model
from vrcli.schemes.moves import variance_of, without_rounding
from vrcli.schemes.shifting import from_edges
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, extent, variables
from vrcli.symbolic.functions import ONE, PERIOD_TIME, TINY, ZERO, Expr, Symbol
from vrcli.symbolic.powers import monomial, powers

# A motion whose variance given the earlier ones is below this is taken to be determined by them.
_DETERMINED = fn.number(1e-12)
# Written out, a symbolic Cholesky factor grows exponentially. This allows 6 motions that are all correlated.
_LARGEST_ENTRY = 20_000


@dataclass(frozen=True)
class Asset:
    """This is dx = growth·x dt + x^exponent Σ loadings_k dB_k, or the logarithm of such an x."""

    state: Symbol
    exponent: Expr
    growth: Expr
    loadings: tuple[Expr, ...]
    is_logarithm: bool = False


@dataclass(frozen=True)
class Roles:
    """The factors and the integrals are given by their positions among the states."""

    factors: tuple[int, ...]
    assets: tuple[Asset, ...]
    integrals: tuple[int, ...]

    @property
    def volatilities(self) -> frozenset[Symbol]:
        """The variables that set the noise of an asset."""
        return variables(sp.Tuple(*(loading for asset in self.assets for loading in asset.loadings)))


@derived
def roles_of(model: Model) -> Roles:
    """Returns the role of each state."""
    rows = enumerate(zip(model.states, model.drift, model.diffusion, strict=True))
    inputs = {i: variables(sp.Tuple(drift, *row)) - {x} for i, (x, drift, row) in rows}
    used = frozenset().union(*inputs.values())
    quiet = [i for i, x in enumerate(model.states) if x not in used and x not in model.driven]
    used_by_others = frozenset().union(*(inputs[i] for i in inputs if i not in quiet))
    assets = {
        i: asset for i in inputs if model.states[i] not in used_by_others and (asset := _asset(model, i))
    }
    # A discount factor is an asset without noise, unless it follows another asset.
    listed = [asset.state for asset in assets.values()]
    assets = {i: asset for i, asset in assets.items() if inputs[i].isdisjoint(listed)}
    return Roles(
        factors=tuple(i for i in inputs if i not in assets and i not in quiet),
        assets=tuple(assets.values()),
        integrals=tuple(i for i in quiet if i not in assets),
    )


def _logarithm_of_asset(model: Model, state: int) -> Asset | None:
    """A state is log x if other states set its volatility σ and enter its drift, as in the term −½σ²."""
    x, drift, row = model.states[state], model.drift[state], model.diffusion[state]
    volatilities = variables(sp.Tuple(*row)).intersection(model.states)
    if not volatilities or x in volatilities or depends(drift, [x]) or not depends(drift, volatilities):
        return None
    growth = without_rounding(drift + variance_of({k: c for k, c in enumerate(row) if c != 0}, model) / 2)
    return Asset(x, ONE, growth, row, is_logarithm=True)


def _asset(model: Model, state: int) -> Asset | None:
    if logarithm := _logarithm_of_asset(model, state):
        return logarithm
    x, drift = model.states[state], powers(model.drift[state], model.states[state])
    terms = {k: monomial(entry, x) for k, entry in enumerate(model.diffusion[state]) if entry != 0}
    found = {k: term for k, term in terms.items() if term}
    exponents = {exponent for exponent, _ in found.values()} or {ONE}
    if drift is None or set(drift) - {ONE} or len(found) < len(terms) or len(exponents) > 1:
        return None
    (exponent,) = exponents
    if depends(exponent, (*model.states, TIME, PERIOD_TIME)):
        return None
    if exponent.is_Number and not 0 < exponent <= 1:
        return None
    loadings = tuple(found[k][1] if k in found else ZERO for k in range(model.drivers))
    return Asset(x, exponent, drift.get(ONE, ZERO), loadings)


def with_factors_first(model: Model) -> Model:
    """Returns the same SDE with its correlation factorised again, taking the factors' motions first.

    What is left of an asset's noise is then independent of the factors. The new factor is a formula in the
    correlations, so it holds for any values of them.
    """
    roles = roles_of(from_edges(model))
    if not roles.factors or not any(c != 0 for asset in roles.assets for c in asset.loadings):
        return model
    for i in roles.factors:
        model = _with_one_motion(model, i)
    first = [k for k in range(model.drivers) if any(model.diffusion[i][k] != 0 for i in roles.factors)]
    return replace(
        model, factor=_cholesky(model, [*first, *(k for k in range(model.drivers) if k not in first)])
    )


def _with_one_motion(model: Model, state: int) -> Model:
    """Noise f(X) Σ c_k dB_k with constant c is written as f(X) |c| dB, for a new motion B."""
    moving = (*model.states, TIME, PERIOD_TIME)
    row = enumerate(model.diffusion[state])
    parts = {k: entry.as_independent(*moving, as_Add=False) for k, entry in row if entry != 0}
    shapes = {shape for _, shape in parts.values()}
    if len(parts) < 2 or len(shapes) > 1:
        return model
    weights = {k: weight for k, (weight, _) in parts.items()}
    size = fn.sqrt(fn.maximum(model.covariation(weights, weights), TINY))
    with_new = [model.covariation(weights, {k: ONE}) / size for k in range(model.drivers)]
    correlation = [
        *((*old, new) for old, new in zip(model.correlation, with_new, strict=True)),
        (*with_new, ONE),
    ]
    diffusion = [(*old, ZERO) for old in model.diffusion]
    diffusion[state] = (*(ZERO for _ in with_new), size * shapes.pop())
    kept = [k for k in range(model.drivers + 1) if any(each[k] != 0 for each in diffusion)]
    return replace(
        model,
        diffusion=tuple(tuple(each[k] for k in kept) for each in diffusion),
        correlation=tuple(tuple(correlation[k][n] for n in kept) for k in kept),
        factor=((),) * len(kept),
    )


def _cholesky(model: Model, order: list[int]) -> tuple[tuple[Expr, ...], ...]:
    """Column k belongs to motion k, and is zero if the motions before it in `order` determine it."""
    factor = [[ZERO] * model.drivers for _ in order]
    for place, k in enumerate(order):
        earlier = [w for w in order[:place] if factor[k][w] != 0]
        rest = 1 - sp.Add(*(factor[k][w] ** 2 for w in earlier))
        if extent(rest)[0] > _LARGEST_ENTRY:
            raise ConfigError("too many correlated Brownian motions to match moments", "Use euler.")
        factor[k][k] = fn.sqrt(fn.maximum(rest, ZERO))
        reciprocal = fn.less(_DETERMINED, rest) / fn.sqrt(fn.maximum(rest, _DETERMINED))
        for n in order[place + 1 :]:
            explained = sp.Add(*(factor[k][w] * factor[n][w] for w in earlier))
            factor[n][k] = (model.correlation[n][k] - explained) * reciprocal
    return tuple(map(tuple, factor))
