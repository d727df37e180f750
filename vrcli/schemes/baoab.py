"""The BAOAB splitting for Langevin systems (Leimkuhler and Matthews, 2013). Weak order 2.

A step is half a kick by the force (B), half a step of motion (A), the exact Ornstein–Uhlenbeck transition of
the momenta (O), and the two halves again. The stationary law of the positions is exact for a linear force,
and far more accurate than the order suggests for any other. F is evaluated twice.
"""

from vrcli.problem import TIME, Model
from vrcli.schemes.base import STEP, Scheme, Step, dot, increments
from vrcli.schemes.decay import decayed_time
from vrcli.schemes.langevin import langevin_system
from vrcli.schemes.laws import GAUSSIAN, Law
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import substitute
from vrcli.symbolic.functions import ZERO, Expr, Symbol


def baoab_step(model: Model, law: Law) -> Step:
    noise, driven = increments(model, law)
    drift = dict(zip(model.states, model.drift, strict=True))
    rows = dict(zip(model.states, model.diffusion, strict=True))
    positions, friction = langevin_system(model)
    now: dict[Symbol, Expr] = {x: x for x in (TIME, *model.states)}

    def kick() -> None:
        now.update({p: now[p] + STEP / 2 * substitute(drift[p], {**now, p: ZERO}) for p in friction})

    def move() -> None:
        midway = {**now, TIME: now[TIME] + STEP / 4}
        now.update({q: now[q] + substitute(drift[q], midway) * STEP / 2 for q in positions})
        now[TIME] += STEP / 2

    def thermalise() -> None:
        for p, rate in friction.items():
            shock = fn.sqrt(decayed_time(2 * rate, STEP)) * dot(rows[p], driven)
            now[p] = substitute(p * fn.exp(-rate * STEP) + shock, now)

    for part in (kick, move, thermalise, move, kick):
        part()
    return Step(tuple(now[x] for x in model.states), (noise,))


BAOAB = Scheme(
    "baoab", "Second-order splitting for Langevin systems, on Gaussian increments", GAUSSIAN, 2, baoab_step
)
