"""Milstein: Euler + ½ Σ L^k σ_l (ΔB_k ΔB_l − ρ_kl h). Weak order 1 (Kloeden and Platen, section 10.3).

Strong order 1 where the noise commutes. Elsewhere the Lévy areas are left out and it is ½.
"""

import sympy as sp

from vrcli.problem import Model
from vrcli.schemes.base import STEP, Scheme, Step, increments
from vrcli.schemes.euler import euler_step
from vrcli.schemes.laws import GAUSSIAN, Law
from vrcli.symbolic.functions import Expr


def iterated_coefficients(model: Model, state: int) -> dict[tuple[int, int], Expr]:
    """Returns L^k σ_l of one state by (k, l), which is the coefficient of ∫∫ dB_k dB_l."""
    row = enumerate(model.diffusion[state])
    return {(k, n): value for n, entry in row for k, value in model.loadings(entry).items()}


def milstein_step(model: Model, law: Law) -> Step:
    euler, (_, y) = euler_step(model, law), increments(model, law)

    def correction(state: int) -> Expr:
        terms = iterated_coefficients(model, state).items()
        return sp.Add(*(c * STEP * (y[k] * y[n] - model.correlation[k][n]) / 2 for (k, n), c in terms))

    updates = tuple(x + correction(i) for i, x in enumerate(euler.updates))
    return Step(updates, euler.noise, differentiates_noise=True)


MILSTEIN = Scheme(
    "milstein",
    "Milstein on Gaussian increments, without Lévy areas",
    GAUSSIAN,
    1,
    milstein_step,
    gains_from_antithetic_coupling=True,
)
