"""Between the Itô and the Stratonovich form of an equation lies the drift ½σσ′, which needs a tame σ.

Where σ jumps, that drift is a point mass (a local time) that the derivative leaves out. Where σ is steep it
is a spike, which all coarse grids miss alike. Both are sought here on the values of σ, far around the start.
"""

import math
from collections.abc import Iterator

import numpy as np

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem.implied_edges import Numbers
from vrcli.problem.model import HORIZON, TIME, Model
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import depends, derivative, evaluate, nodes
from vrcli.symbolic.functions import ONE, PERIOD_TIME, Expr, Symbol
from vrcli.symbolic.pointwise import Array, Point, Values
from vrcli.symbolic.powers import powers

_SWITCHES = (fn.less, fn.at_most, fn.sign, fn.floor, fn.step_cell)
# A jump is sought between this many pairs of points, each bisected to the last digit.
_PAIRS, _BISECTIONS = 512, 64
# A difference counts as a jump above this share of σ. A root that is cut off by rounding leaves 1e-6.
_LEAST_JUMP = 1e-4
# Steep places are sought this many of a state's scales to either side of its start, in this many cells.
_SCALES, _CELLS = 8, 128
# A cell is cut into this many parts if its slopes miss its change by this share of σ, up to this many times.
_PARTS, _UNEXPLAINED, _ZOOMS = 16, 1e-3, 8
# A σ that is this many times smaller than is typical is near a root, and not steep. Chosen, not tuned.
_NEAR_A_ROOT = 30
# Beyond this steepness, the grids that check a bias do not resolve the drift ½σσ′. It is about three
# times the fewest steps of the far grid.
_STEEP_DRIFT = 2000


def jump_in_noise(model: Model, start: Numbers) -> Symbol | None:
    """Returns a state in which a coefficient of the noise jumps, while that very noise moves the state."""
    for k, entry, x in _dependences(model):
        switches = [node for node in nodes(entry) if isinstance(node, _SWITCHES) and depends(node, [x])]
        if switches and model.covariation(model.loadings(x), {k: ONE}) != 0:
            with np.errstate(all="ignore"):
                if any(_jumps_at(switch, entry, x, model, start) for switch in switches):
                    return x
    return None


def steepness(model: Model, start: Numbers) -> float:
    """Returns the horizon times the largest slope of σσ′, which is about the steps that resolve σ.

    If σ depends on another state, its slopes are taken per unit of that state's noise.
    """
    with np.errstate(all="ignore"):
        curved = _beyond_powers(model)
        scales = dict(_scales(model, start)) if curved else {}
        return max((_steepness_in(entry, x, model, start, scales) for entry, x in curved), default=0.0)


def stratonovich_warnings(model: Model, start: Numbers) -> list[str]:
    """Returns what is doubtful about the Itô form of Stratonovich equations, and refuses a wrong one."""
    if x := jump_in_noise(model, start):
        cause = f"the noise jumps as {x} moves, so the Itô form of these equations needs a local time"
        fix = "Smooth the jump, or step the integral of 1/σ, which has constant noise, as the state."
        raise ConfigError(cause, fix, ("sde", "calculus"))
    if (steps := steepness(model, start)) < _STEEP_DRIFT:
        return []
    return [
        "the noise is so steep in the state that the Itô form of these Stratonovich equations has a spike in "
        f"its drift. Grids of fewer than about {steps:.0e} steps may miss it, and agree on a wrong answer"
    ]


@derived
def _dependences(model: Model) -> list[tuple[int, Expr, Symbol]]:
    """Returns each coefficient of the noise, after its Brownian motion, with each noisy state in it."""
    entries = ((k, entry) for row in model.diffusion for k, entry in enumerate(row) if entry != 0)
    noisy = [x for x in model.states if x in model.driven]
    return [(k, entry, x) for k, entry in entries for x in noisy if depends(entry, [x])]


@derived
def _beyond_powers(model: Model) -> set[tuple[Expr, Symbol]]:
    """Returns the pairs (coefficient, state) in which the coefficient is no sum of powers of a distance."""
    return {
        (entry, x)
        for _, entry, x in _dependences(model)
        if not powers(entry, x)
        and not any(e.state == x and powers(e.measured(entry), x) for e in model.edges)
    }


def _scales(model: Model, start: Numbers) -> Iterator[tuple[Symbol, float]]:
    """Yields each state with its size plus how far the coefficients at the start would move it."""
    horizon = start[HORIZON]
    middle = {**start, TIME: horizon / 2, PERIOD_TIME: horizon / 2}
    for x, drift, row in zip(model.states, model.drift, model.diffusion, strict=True):
        noise = math.hypot(*(evaluate(entry, middle) for entry in row if entry != 0))
        scale = abs(start[x]) + abs(evaluate(drift, middle)) * horizon + noise * math.sqrt(horizon)
        yield x, scale if 0 < scale < math.inf else 1.0


def _jumps_at(switch: Expr, entry: Expr, x: Symbol, model: Model, start: Numbers) -> bool:
    """Bisects between random points, with heavy tails, that differ in x alone and in the switch."""
    generator, scales = np.random.default_rng(0), dict(_scales(model, start))

    def drawn(state: Symbol) -> Values:
        spread = Point({**start, state: start[state] + scales[state] * generator.standard_cauchy(_PAIRS)})
        return spread(model.truncations.get(state, state))

    times = generator.uniform(0, start[HORIZON], _PAIRS)
    others = {**start, TIME: times, PERIOD_TIME: times} | {
        y: drawn(y) for y in model.states if depends(entry, [y])
    }

    def at(place: Values) -> Point:
        return Point(others | {x: place})

    low, high = np.asarray(others[x]), drawn(x)
    size, side = abs(at(low)(entry)) + abs(at(high)(entry)), at(low)(switch)
    differs = abs(at(high)(switch) - side) > 0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_same = at(middle)(switch) == side
        low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
    return bool((differs & (abs(at(high)(entry) - at(low)(entry)) > _LEAST_JUMP * size)).any())


def _steepness_in(entry: Expr, x: Symbol, model: Model, start: Numbers, scales: Numbers) -> float:
    """Zooms in on the cells in which σ changes by more than its slopes explain, so that no step is missed."""
    horizon = start[HORIZON]
    # The other states are moved a little, since a start at 0 may switch a term off.
    others = {**start, TIME: horizon / 2, PERIOD_TIME: horizon / 2}
    others |= {y: start[y] + scale / _CELLS for y, scale in scales.items()}
    reach, slope = math.asinh(_SCALES), derivative(entry, x)
    places = start[x] + scales[x] * np.sinh(np.linspace(-reach, reach, _CELLS + 1))
    line, own = Point(others | {x: places}), model.loadings(x).values()
    size, noise = _typical(line(entry)), _typical(np.sqrt(sum(line(each) ** 2 for each in own)))
    lows, highs, largest = places[:-1], places[1:], 0.0
    for _ in range(_ZOOMS):
        places = np.linspace(lows, highs, _PARTS + 1)
        point = Point(others | {x: places})
        value, first, second = np.broadcast_arrays(point(entry), point(slope), point(derivative(slope, x)))
        # A step has a concave shoulder, which mere growth and a pole have not.
        is_usual = (size / _NEAR_A_ROOT < abs(value)) & (value * second <= 0)
        rates = abs(first**2 + value * second) * (noise / np.maximum(abs(value), size)) ** 2
        largest = float(np.max(rates, where=is_usual & np.isfinite(rates), initial=largest))
        missed = abs(np.diff(value, axis=0) - np.diff(places, axis=0) * (first[1:] + first[:-1]) / 2)
        missed = np.nan_to_num(missed / np.maximum(np.minimum(abs(value[1:]), abs(value[:-1])), size)).ravel()
        worst = np.argsort(-missed)[: min(_CELLS, np.count_nonzero(missed > _UNEXPLAINED))]
        if not len(worst):
            break
        lows, highs = places[:-1].ravel()[worst], places[1:].ravel()[worst]
    return largest * horizon


def _typical(values: Array) -> float:
    """Returns the upper quartile of the sizes, which is the higher side of a step in the middle."""
    sizes = abs(np.ravel(values))
    return float(np.quantile(sizes[np.isfinite(sizes)], 0.75)) if np.isfinite(sizes).any() else math.nan
