"""A Langevin system is dQ = v(t, P) dt and dP = (F(t, Q) − ν(t, Q) P) dt + σ(t, Q) dW."""

from typing import NamedTuple

from vrcli.errors import ConfigError
from vrcli.problem import Model
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, derivative, simplified, variables
from vrcli.symbolic.functions import Expr, Symbol


class LangevinSystem(NamedTuple):
    """These are the positions, and the friction ν of each momentum."""

    positions: list[Symbol]
    friction: dict[Symbol, Expr]


def langevin_system(model: Model) -> LangevinSystem:
    """Finds which states are which, or raises ConfigError with the reason why the system is another kind."""
    drift = dict(zip(model.states, model.drift, strict=True))
    rows = dict(zip(model.states, model.diffusion, strict=True))
    momenta = _momenta(drift, rows)
    positions = [x for x in model.states if x not in momenta]
    if not positions:
        raise _refusal("no state is a position, which has no noise and moves with the momenta alone")
    for p in momenta:
        if any(depends(entry, momenta) for entry in rows[p]):
            raise _refusal(f"the noise of {p} depends on a momentum")
    return LangevinSystem(positions, {p: _friction(p, drift[p]) for p in momenta})


def has_velocity(model: Model) -> bool:
    """Returns whether a momentum moves a position of a Langevin system, which a mere clock also fits."""
    system, drift = langevin_system(model), dict(zip(model.states, model.drift, strict=True))
    return any(depends(drift[q], system.friction) for q in system.positions)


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
        f"this splitting is for Langevin systems, dQ = P dt and dP = (F(Q) − ν P) dt + σ dW, but {reason}",
        "Use weak_taylor2 or euler.",
    )
