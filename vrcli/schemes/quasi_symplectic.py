"""The quasi-symplectic step for Langevin systems (Milstein and Tretyakov, eq. 4.26). Weak order 2.

For dQ = v(t, P) dt and dP = (F(t, Q) − ν(t, Q) P) dt + σ(t, Q) dW it is a symmetric splitting: half a step of
friction, half a step of motion, a whole kick with the noise, and the two halves again. F is evaluated once.
"""

from vrcli.problem import TIME, Model
from vrcli.schemes.base import ROOT_STEP, STEP, Scheme, Step, dot, increments
from vrcli.schemes.langevin import langevin_system
from vrcli.schemes.laws import THREE_POINT, Law
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import substitute
from vrcli.symbolic.functions import ZERO, Expr, Symbol


def quasi_symplectic_step(model: Model, law: Law) -> Step:
    noise, driven = increments(model, law)
    drift = dict(zip(model.states, model.drift, strict=True))
    rows = dict(zip(model.states, model.diffusion, strict=True))
    positions, friction = langevin_system(model)
    momenta = list(friction)
    now: dict[Symbol, Expr] = {x: x for x in (TIME, *model.states)}

    def slow_down() -> None:
        now.update({p: now[p] * fn.exp(-substitute(friction[p], now) * STEP / 2) for p in momenta})

    def move() -> None:
        midway = {**now, TIME: now[TIME] + STEP / 4}
        now.update({q: now[q] + substitute(drift[q], midway) * STEP / 2 for q in positions})
        now[TIME] += STEP / 2

    def kick() -> None:
        for p in momenta:
            force = substitute(drift[p], {**now, p: ZERO})
            now[p] += STEP * force + ROOT_STEP * substitute(dot(rows[p], driven), now)

    for part in (slow_down, move, kick, move, slow_down):
        part()
    return Step(tuple(now[x] for x in model.states), (noise,))


QUASI_SYMPLECTIC = Scheme(
    "quasi_symplectic",
    "Second-order splitting for Langevin systems, on three-point increments",
    THREE_POINT,
    2,
    quasi_symplectic_step,
)
