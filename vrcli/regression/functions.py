"""Families of basis functions, written in the state and in its standardised coordinates."""

import itertools
from collections.abc import Iterable, Sequence

import sympy as sp

from vrcli.meter import derived
from vrcli.problem import HORIZON, TIME, Model
from vrcli.regression.standardisation import standardised
from vrcli.schemes import STEP
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, nodes
from vrcli.symbolic.functions import Expr

Functions = tuple[Expr, ...]

_MOST_PIECES = 12
_MOST_SWITCHES = 3
_MOST_MOTIONS = 5
_MOST_DIFFUSED = 4


def monomials(coordinates: Sequence[Expr], degree: int) -> Functions:
    """Every product of total degree at most `degree`, the constant first."""
    choose = itertools.combinations_with_replacement
    return tuple(sp.Mul(*factors) for k in range(degree + 1) for factors in choose(coordinates, k))


def distinct(*families: Iterable[Expr]) -> Functions:
    """Without zeros, or multiples of a function that is already there."""
    return tuple(dict.fromkeys(f.as_coeff_Mul()[1] for f in itertools.chain(*families) if f != 0))


@derived
def automatic(model: Model) -> tuple[Functions, ...]:
    """Candidate bases made from the problem's own expressions, the smallest first."""
    z = standardised(model.markov_state, clamped=True)
    dimension = len(z)
    rewards = (model.payoff, model.discount, model.source)
    sensitivities = [x for reward in rewards for x in model.volatility(reward)[:_MOST_MOTIONS]]
    own = [fn.finite_or_zero(f) for f in (model.payoff, *sensitivities) if depends(f, model.markov_state)]
    small = distinct(monomials(z, 3 if dimension == 1 else 2 if dimension <= 3 else 1), own)
    powers = [x**k for k in range(2, min(6, 40 // dimension) + 1) for x in z]
    mixed = monomials(z, 4 if dimension <= 2 else 3 if dimension <= 3 else 2 if dimension <= 8 else 1)
    pieces = [fn.finite_or_zero(f) for f in (*_pieces(model), *_smoothed(model), *_diffused(model, z))]
    return tuple(
        dict.fromkeys((small, distinct(small, powers, pieces), distinct(small, powers, pieces, mixed)))
    )


def _pieces(model: Model) -> list[Expr]:
    found = (node for node in nodes(model.payoff, model.source) if isinstance(node, fn.Primitive))
    return [node for node in found if depends(node, model.markov_state)][-_MOST_PIECES:]


def _diffused(model: Model, z: Functions) -> list[Expr]:
    """A martingale's coefficients are σᵀ∇u, so they carry the shape of σ, such as a root at zero."""
    entries = [(x, entry) for x, row in zip(z, model.diffusion, strict=False) for entry in row]
    varying = [(x, entry) for x, entry in entries if depends(entry, model.states)]
    return [entry * x**k for x, entry in varying for k in range(3)] if len(varying) <= _MOST_DIFFUSED else []


def _smoothed(model: Model) -> list[Expr]:
    """Each kink or jump of the payoff, blurred by the spread that the time left gives it."""
    switches = [
        node.args[0] - (node.args[1] if len(node.args) == 2 else 0)
        for node in nodes(model.payoff)
        if isinstance(node, (fn.maximum, fn.minimum, fn.absolute, fn.sign, fn.less, fn.at_most))
    ]
    functions = []
    for switch in [s for s in switches if depends(s, model.states)][-_MOST_SWITCHES:]:
        loadings = model.loadings(switch)
        if (variance := model.covariation(loadings, loadings)) == 0:
            continue
        spread = fn.sqrt(variance * (HORIZON - TIME + STEP / 2))
        distance = switch / spread
        step, bump = fn.tanh(distance * 4 / 5), fn.sech(distance * 4 / 5) ** 2
        volatility = fn.sqrt(variance)
        functions += [
            step,
            bump,
            bump * distance,
            switch * step,
            volatility,
            volatility * step,
            volatility * bump,
        ]
    return functions
