"""The simplified Taylor scheme of weak order 2 (Belomestny, Häfner, Nagapetyan and Urusov, eq. 3.10).

Milstein + ½ Σ L^k σ_l V_kl h + ½ Σ (L⁰σ_k + L^k μ) y_k h^(3/2) + ½ L⁰μ h², with V antisymmetric and ±1.
A V_kl is drawn only if its coefficient, a commutator of the noise, cannot be proved zero.
"""

import itertools

import sympy as sp

from vrcli.problem import Model
from vrcli.schemes.base import ROOT_STEP, STEP, Noise, Scheme, Step, increments
from vrcli.schemes.economy import economical
from vrcli.schemes.laws import AREA, GAUSSIAN, THREE_POINT, Law
from vrcli.schemes.milstein import iterated_coefficients, milstein_step
from vrcli.symbolic.algebra import is_zero, variables
from vrcli.symbolic.functions import ZERO, Expr, internal


def taylor2_step(model: Model, law: Law) -> Step:
    milstein, (noise, y) = milstein_step(model, law), increments(model, law)
    areas = {pair: internal("V", *pair) for pair in itertools.combinations(range(model.noises), 2)}

    def area(k: int, n: int) -> Expr:
        """Returns the area between B_k and B_n, from those of the independent motions."""
        first, second = ([(w, x) for w, x in enumerate(model.factor[row]) if x != 0] for row in (k, n))
        pairs = itertools.product(first, second)
        return sp.Add(
            *(a * b * (areas[v, w] if v < w else -areas[w, v]) for (v, a), (w, b) in pairs if v != w)
        )

    def higher_terms(state: int) -> Expr:
        drift, iterated = model.drift[state], iterated_coefficients(model, state)
        terms = [model.generator(drift) * STEP**2]
        for k, n in sorted({(min(pair), max(pair)) for pair in iterated}):
            commutator = iterated.get((k, n), ZERO) - iterated.get((n, k), ZERO)
            if not is_zero(commutator):
                terms.append(commutator * area(k, n) * STEP)
        along = model.loadings(drift)
        for k, entry in enumerate(model.diffusion[state]):
            if entry != 0 or k in along:
                terms.append((model.generator(entry) + along.get(k, ZERO)) * y[k] * STEP * ROOT_STEP)
        return sp.Add(*terms) / 2

    updates = tuple(x + higher_terms(i) for i, x in enumerate(milstein.updates))
    needed = tuple(v for v in areas.values() if v in variables(sp.Tuple(*updates)))
    groups = (noise, Noise(AREA, needed)) if needed else (noise,)
    return Step(economical(model, updates, groups), groups, differentiates_noise=True)


WEAK_TAYLOR2 = Scheme(
    "weak_taylor2", "Second-order Taylor on three-point increments", THREE_POINT, 2, taylor2_step
)
GAUSSIAN_TAYLOR2 = Scheme(
    "gaussian_taylor2", "Second-order Taylor on Gaussian increments", GAUSSIAN, 2, taylor2_step
)
