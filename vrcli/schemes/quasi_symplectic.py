"""The quasi-symplectic step for Langevin systems (Milstein and Tretyakov, eq. 4.26). Weak order 2.

For dQ = v(t, P) dt and dP = (F(t, Q) − ν(t, Q) P) dt + σ(t, Q) dW it is a symmetric splitting: half a step of
friction, half a step of motion, a whole kick with the noise, and the two halves again. F is evaluated once.
"""

from vrcli.errors import ConfigError
from vrcli.problem import TIME, Model
from vrcli.schemes.base import ROOT_STEP, STEP, Scheme, Step, dot, increments
from vrcli.schemes.laws import THREE_POINT, Law
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, derivative, simplified, substitute, variables
from vrcli.symbolic.functions import ZERO, Expr, Symbol


def quasi_symplectic_step(model: Model, law: Law) -> Step:
    noise, driven = increments(model, law)
    drift = dict(zip(model.states, model.drift, strict=True))
    rows = dict(zip(model.states, model.diffusion, strict=True))
    momenta = _momenta(drift, rows)
    positions = [x for x in model.states if x not in momenta]
    if not positions:
        raise _refusal("no state is a position, which has no noise and moves with the momenta alone")
    for p in momenta:
        if any(depends(entry, momenta) for entry in rows[p]):
            raise _refusal(f"the noise of {p} depends on a momentum")
    friction = {p: _friction(p, drift[p]) for p in momenta}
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


def _momenta(drift: dict[Symbol, Expr], rows: dict[Symbol, tuple[Expr, ...]]) -> list[Symbol]:
    """States with noise or friction are momenta, and a drift links only states of opposite kinds."""
    is_momentum = {x: True for x in drift if any(entry != 0 for entry in rows[x]) or depends(drift[x], [x])}
    links = [(x, y) for x in drift for y in drift if y != x and y in variables(drift[x])]
    while unknown := [x for x in drift if x not in is_momentum]:
        found = {
            a: not is_momentum[b]
            for link in links
            for a, b in (link, link[::-1])
            if a not in is_momentum and b in is_momentum
        }
        is_momentum |= found or {unknown[0]: False}
    for x, y in links:
        if is_momentum[x] == is_momentum[y]:
            kind = "momenta (they have noise or friction)" if is_momentum[x] else "positions"
            raise _refusal(f"the drift of {x} depends on {y}, and both would be {kind}")
    return [x for x in drift if is_momentum[x]]


def _friction(momentum: Symbol, drift: Expr) -> Expr:
    friction = simplified(-derivative(drift, momentum))
    if depends(friction, [momentum]) or contains(drift, fn.DISCONTINUITIES + fn.KINKS, [momentum]):
        raise _refusal(f"the drift of {momentum} is not linear in {momentum}")
    return friction


def _refusal(reason: str) -> ConfigError:
    return ConfigError(
        f"quasi_symplectic is for Langevin systems, dQ = P dt and dP = (F(Q) − ν P) dt + σ dW, but {reason}",
        "Use weak_taylor2 or euler.",
    )


QUASI_SYMPLECTIC = Scheme(
    "quasi_symplectic",
    "Second-order splitting for Langevin systems, on three-point increments",
    THREE_POINT,
    2,
    quasi_symplectic_step,
)
