"""Manufactured problems, whose value is exact by Dynkin's formula.

For any smooth u, let the payoff be u, the source cu − ∂u/∂t − Lu with c the discount and L the generator of
the diffusion, and let each event pay u before it less u after it. Then the value is u at the start. An event
at a rate may instead have its mean effect taken out of the source, which also tests how often it fires.
"""

import itertools
from typing import NamedTuple

from differential.draft import rounded
from differential.language import Scope


class _Shape(NamedTuple):
    """These are the texts of a function of z and of its two derivatives."""

    value: str
    slope: str
    curvature: str


_LINE = _Shape("z", "1", "0")
_SQUARE = _Shape("z^2/2", "z", "1")
_WAVE = _Shape("sin(z)", "cos(z)", "(-sin(z))")
_FRONT = _Shape("tanh(z)", "sech(z)^2", "(-2*tanh(z)*sech(z)^2)")
_ROUNDED_KINK = _Shape("sqrt(1 + z^2)", "z/sqrt(1 + z^2)", "(1 + z^2)^-1.5")


class _Factor(NamedTuple):
    """This is the function shape((state − centre)/unit)."""

    state: object
    shape: _Shape
    centre: float
    unit: float

    def text(self, derivative=0, at=None):
        z = f"((({at or self.state.name}) - ({self.centre}))/{self.unit})"
        return f"({self.shape[derivative].replace('z', z)})" + f"/{self.unit}" * derivative


def _factor(draft, state):
    if state.is_angle:
        return _Factor(state, _WAVE, 0, draft.pick(1, 0.5))
    shape = draft.pick(_LINE, _WAVE, _FRONT, _FRONT, _ROUNDED_KINK, _SQUARE if state.floor is None else _LINE)
    unit = state.width * draft.size(0.4, 2) if shape is _FRONT else state.reach
    return _Factor(state, shape, state.level(draft.uniform(-0.5, 0.5), draft.uniform(0, 1)), rounded(unit, 2))


def _correlation(draft, first, second):
    given = draft.sde.get("correlation", 0)
    return given[draft.noisy.index(first)][draft.noisy.index(second)] if isinstance(given, list) else given


def _product(factors, orders, at=None):
    return "*".join(
        f.text(order, (at or {}).get(f.state.name)) for f, order in zip(factors, orders, strict=True)
    )


def _generated(draft, factors):
    """Yields the terms of the diffusion's generator, applied to a product of factors of different states."""
    for i, factor in enumerate(factors):
        state, once = factor.state, [int(j == i) for j in range(len(factors))]
        yield f"({state.drift})*{_product(factors, once)}"
        if state.noise:
            yield f"({state.noise})^2/2*{_product(factors, [2 * order for order in once])}"
    for first, second in itertools.combinations([factor.state for factor in factors], 2):
        if first.noise and second.noise:
            covariance = f"({_correlation(draft, first, second)})*({first.noise})*({second.noise})"
            yield f"{covariance}*{_product(factors, [1, 1])}"


def manufacture(draft):
    """Gives a draft with a known start and no wall its payoff and source, and returns its value."""
    terms = [[_factor(draft, state)] for state in draft.states]
    if len(draft.states) > 1:
        first, second = draft.random.sample(draft.states, 2)
        terms.append(
            [
                _factor(draft, first),
                _factor(draft, second)._replace(shape=_WAVE if second.is_angle else _FRONT),
            ]
        )
    growth = rounded(draft.pick(0, 0, -0.5, 1) / draft.horizon)

    def u(at=None):
        return f"(1 + {growth}*t)*({' + '.join(_product(term, [0] * len(term), at) for term in terms)})"

    draft.define["known"] = u()
    drift = " + ".join(part for term in terms for part in _generated(draft, term))
    source = (
        f"({draft.keys.get('discount', 0)} - {growth}/(1 + {growth}*t))*known - (1 + {growth}*t)*({drift})"
    )
    for event in draft.events:
        event.pop("pay", None)
        moved = {name: str(text) for name, text in event.get("set", {}).items() if name not in draft.counters}
        if drawn := [
            name
            for name, text in moved.items()
            if any(law in text for law in ("normal", "uniform", "exponential"))
        ]:
            draft.define[landing := draft.name("landing")] = moved[drawn[0]]
            moved[drawn[0]] = event["set"][drawn[0]] = landing
        if moved and "rate" in event and not drawn:
            source += f" - ({event['rate']})*({u(moved)} - known)"
        elif moved:
            event["pay"] = f"known - {u(moved)}"
    draft.events = [event for event in draft.events if {"pay", "set", "stop"} & set(event)]
    draft.keys |= {"payoff": "known", "source": source}
    starts = {state.name: str(state.start) for state in draft.states}
    return Scope({"parameters": {"t": 0}, "sde": {"horizon": 1}}).read(u(starts))
