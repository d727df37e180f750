"""The generator's equations. Each function adds one or two states to a draft, and its name is its tag.

Rates are drawn as multiples of 1/T and sizes as multiples of a state's width, so that any horizon and any
units will do. Every state has finite moments of all orders, or at least of those that the outputs use.
"""

import math

from differential.draft import State, rounded


def _fixed(value):
    return lambda _: value


def _relaxing(start, target, speed):
    return lambda u: target + (start - target) * math.exp(-speed * u)


def in_time(draft):
    """Returns the text of a positive function of time of about 1."""
    horizon, kind = draft.horizon, draft.pick("season", "season", "switch", "table", "table")
    if kind == "season":
        draft.tags.add("season")
        period = rounded(horizon / draft.pick(1, 2, 3, 4, 8, 12, 16), 6)
        return f"(1 + {draft.uniform(0.3, 0.8)}*{draft.pick('sin', 'cos')}(2*pi*t/{period}))"
    if kind == "switch":
        draft.tags.add("switch in time")
        return f"where(t < {draft.time()}, {draft.uniform(0.4, 1)}, {draft.uniform(1, 1.8)})"
    points = sorted({0, *draft.dates(2), rounded(horizon * draft.pick(0.95, 1, 1.5))})
    kind = draft.pick("step", "linear", "cubic")
    points = [rounded(horizon * u) for u in (0, 0.3, 0.6, 1)] if kind == "cubic" else points
    return f"{draft.table('curve', points, [draft.uniform(0.6, 1.4) for _ in points], kind)}(t)"


def _perhaps_in_time(draft, text):
    return f"{text}*{in_time(draft)}" if draft.chance(0.2) and not draft.is_steady else text


def _sigma(draft, width, stem="sigma"):
    """Returns the text of a volatility that spreads a state over that width by the horizon."""
    return _perhaps_in_time(draft, draft.constant(stem, width / math.sqrt(draft.horizon)))


def _drifting(draft, widths):
    width, name = draft.size(0.1, 5), draft.name("X")
    start, travel = rounded(width * draft.pick(0, 0, 1, -2, 10), 2), width * widths * draft.sign()
    drift = draft.constant("mu", travel / draft.horizon) if widths else "0"
    return draft.add(State(name, start, drift, _sigma(draft, width), lambda u: start + travel * u, width))


def brownian(draft):
    _drifting(draft, draft.pick(0, draft.uniform(0.2, 2)))


def strong_drift(draft):
    _drifting(draft, draft.size(10, 200))


def _reverting(draft, speed, widths_off):
    width, name = draft.size(0.05, 3), draft.name("X")
    target = rounded(width * draft.pick(0, 0, 2, -5), 2)
    start = rounded(target + width * widths_off * draft.sign())
    drift = f"{_perhaps_in_time(draft, draft.constant('kappa', speed / draft.horizon))}*({target} - {name})"
    noise = _sigma(draft, width * math.sqrt(2 * speed / (1 - math.exp(-2 * speed))))
    return draft.add(State(name, start, drift, noise, _relaxing(start, target, speed), width))


def reversion(draft):
    _reverting(draft, draft.size(0.5, 6), draft.uniform(0, 3))


def long_horizon(draft):
    _reverting(draft, draft.size(15, 80), draft.uniform(0, 2))


def fast_transient(draft):
    _reverting(draft, draft.size(8, 80), draft.size(8, 60))


def pulsed(draft):
    """Adds a state that a short input, sharp or smooth, drives."""
    state, length = (
        _reverting(draft, draft.size(0.5, 6), 0),
        rounded(draft.horizon * draft.size(0.003, 0.05), 2),
    )
    start, height = draft.time(), rounded(state.width * draft.uniform(1, 4) / length)
    period = rounded(draft.horizon / draft.pick(2, 3, 5))
    shape = draft.pick(
        f"({start} <= t < {start} + {length})",
        f"(t % {period} < {length})",
        f"exp(-((t - {start})/{length})^2)",
    )
    state.drift += f" + {height}*{shape}"
    state.width *= 1.5


def _priced(draft, deviation):
    name, start, growth = (
        draft.name("S"),
        draft.pick(1, 40, 100, 100),
        draft.pick(0, draft.uniform(-0.1, 0.3)),
    )
    drift = (
        f"{_perhaps_in_time(draft, draft.constant('mu', growth / draft.horizon))}*{name}" if growth else "0"
    )
    noise = f"{_sigma(draft, deviation)}*{name}"
    width = start * math.exp(growth) * deviation
    return draft.add(State(name, start, drift, noise, lambda u: start * math.exp(growth * u), width, floor=0))


def geometric(draft):
    _priced(draft, draft.size(0.08, 0.55))


def local_volatility(draft):
    state = _priced(draft, draft.size(0.05, 0.35))
    points, kind = [state.level(widths) for widths in (-1.5, 0, 1.5)], draft.pick("linear", "linear", "cubic")
    rows = [[draft.uniform(0.7, 1.4) for _ in points] for _ in range(2)]
    if draft.chance(0.3):
        draft.tags.add("surface")
        surface = draft.table("vol", [[0, draft.horizon], points], rows, "linear")
        state.noise += f"*{surface}(t, {state.name})"
    else:
        state.noise += f"*{draft.table('vol', points, rows[0], kind)}({state.name})"


def elastic(draft):
    """Adds a state whose noise is a power of its distance from a level, which absorbs it."""
    name, start, power = draft.name("F"), draft.pick(0.03, 1, 100), draft.pick(0.5, 0.5, 0.6, 0.75)
    shift = draft.pick(0, rounded(start * draft.uniform(0.3, 1), 1))
    room, deviation = start + shift, draft.size(0.2, 1)
    base = f"({name} + {shift})" if shift else name
    noise = f"{_sigma(draft, deviation * room ** (1 - power))}*{base}^{power}"
    return draft.add(
        State(name, start, "0", noise, _fixed(start), deviation * room, -shift, is_settable=False)
    )


def _square_root(draft, name, target, feller):
    speed, start = draft.size(0.5, 10), rounded(target * draft.pick(1, 1, 0.1, 0.5, 2))
    kappa = rounded(speed / draft.horizon)
    drift = f"{draft.constant('kappa', kappa)}*({target} - {name})"
    noise = f"{draft.constant('xi', math.sqrt(2 * kappa * target / feller))}*sqrt({name})"
    width = target * math.sqrt((1 - math.exp(-2 * speed)) / feller)
    if draft.chance(0.5):
        draft.sde.setdefault("nonnegative", []).append(name)
    return draft.add(State(name, start, drift, noise, _relaxing(start, target, speed), width, floor=0))


def square_root(draft):
    _square_root(draft, draft.name("v"), draft.pick(0.04, 1), draft.size(1.2, 6))


def root_near_zero(draft):
    _square_root(draft, draft.name("v"), draft.pick(0.04, 1), draft.size(0.4, 1.2))


def proportion(draft):
    name, start, deviation = draft.name("p"), draft.uniform(0.2, 0.7), draft.size(0.08, 0.5)
    pull = _perhaps_in_time(draft, draft.constant("kappa", draft.size(0.1, 0.8) / draft.horizon))
    drift = draft.pick(f"{pull}*{name}*(1 - {name})", f"{pull}*(0.5 - {name})")
    noise = f"{_sigma(draft, deviation)}*sqrt({name}*(1 - {name}))"
    draft.add(State(name, start, drift, noise, _fixed(start), deviation / 2, 0, 1, is_settable=False))


def ripple(draft):
    state = _drifting(draft, draft.pick(0, 0, 1))
    state.noise += (
        f"*(1 + {draft.uniform(0.3, 0.6)}*sin({rounded(draft.size(4, 22) / state.width)}*{state.name}))"
    )


def steep_noise(draft):
    state = _drifting(draft, 0)
    slope = rounded(draft.size(5, 300) / state.width)
    state.noise += f"*(1 + 0.4*tanh({slope}*({state.name} - {state.level(draft.uniform(-0.5, 0.5))})))"


def double_well(draft):
    name, speed, start = draft.name("X"), draft.size(1, 12), draft.pick(-1, 0, 0.5)
    drift = f"{draft.constant('a', speed / draft.horizon)}*({name} - {name}^3)"
    draft.add(State(name, start, drift, _sigma(draft, draft.uniform(0.5, 1) * speed**0.5), _fixed(0), 0.9))


def rough_drift(draft):
    """Adds a state whose drift has a kink or a jump."""
    state = _drifting(draft, 0)
    name, level = state.name, state.level(draft.uniform(-0.5, 0.5))
    pull = rounded(state.width * draft.uniform(0.5, 3) / draft.horizon)
    state.drift = draft.pick(
        f"-{pull}*sign({name} - {level})",
        f"where({name} > {level}, -{pull}, {rounded(pull / 3)})",
        f"-{pull}*max({state.scaled(0)}, 0)",
    )


def phase(draft):
    name, turns, width = draft.name("X"), draft.pick(2, 4, 8, 16, 16, draft.size(2, 20)), draft.size(0.1, 1)
    drift, centre = f"2*pi*{rounded(turns / draft.horizon, 6)}", lambda u: 2 * math.pi * turns * u
    draft.add(State(name, 0, drift, _sigma(draft, width), centre, width, is_angle=True))


def noiseless(draft):
    """Adds a decay or a logistic growth, from a random start."""
    name, speed = draft.name("A"), draft.size(1, 6)
    rate, start = draft.constant("k", speed / draft.horizon), f"uniform({draft.uniform(0.1, 0.3)}, 0.5)"
    target, drift = draft.pick((0.05, f"{rate}*(0.05 - {name})"), (1, f"{rate}*{name}*(1 - {name})"))
    draft.tags.add("random start")
    draft.add(State(name, start, drift, None, _relaxing(0.35, target, speed / 2), 0.1, floor=0))


def ramp(draft):
    """Adds a state with a steady drift alone. The root keeps it from meeting a level just on a date."""
    width, start = draft.size(0.2, 2), draft.pick(0, 0, 1)
    travel = draft.sign() * draft.uniform(1, 4) * width
    drift = f"{draft.constant('c', travel / draft.horizon)}*sqrt(1.01)"
    state = draft.add(State(draft.name("U"), start, drift, None, lambda u: start + travel * u, width))
    jump = f"{state.name} + {rounded(draft.pick(1, 1, -1) * math.copysign(width, travel), 2)}"
    draft.events.append({"rate": rounded(draft.size(0.5, 3) / draft.horizon), "set": {state.name: jump}})


def heston(draft):
    price = _priced(draft, deviation := draft.size(0.1, 0.4))
    variance = _square_root(
        draft, draft.name("v"), rounded(deviation**2 / draft.horizon, 2), draft.size(0.6, 4)
    )
    variance.is_settable = False
    price.noise = f"sqrt({variance.name})*{price.name}"


def sabr(draft):
    forward, name = elastic(draft), draft.name("alpha")
    forward.noise += f"*{name}"
    deviation = draft.uniform(0.15, 0.45)
    draft.add(
        State(
            name,
            1,
            "0",
            f"{_sigma(draft, deviation, 'nu')}*{name}",
            _fixed(1),
            deviation,
            0,
            None,
            False,
            False,
        )
    )


def oscillator(draft):
    x, v, turns, damping = draft.name("x"), draft.name("w"), draft.size(0.5, 8), draft.size(0.5, 8)
    omega, start = 2 * math.pi * turns / draft.horizon, draft.pick(0, 1, 2)
    force = f"{draft.constant('k', omega**2)}*{draft.pick(x, x, f'sin({x})')}"
    drift = f"-{force} - {draft.constant('gamma', damping / draft.horizon)}*{v}"
    spread = draft.uniform(0.2, 0.6)
    noise, width = (
        _sigma(draft, omega * spread * math.sqrt(2 * damping)),
        spread + start * math.exp(-damping / 2) / 2,
    )
    draft.add(State(x, start, v, None, _fixed(0), width))
    draft.add(State(v, 0, drift, noise, _fixed(0), omega * width))


def rotation(draft):
    x, y, turns = draft.name("x"), draft.name("y"), draft.pick(1, 2, 4, 8, draft.size(1, 10))
    omega, decay = (
        f"2*pi*{rounded(turns / draft.horizon, 6)}",
        draft.constant("a", draft.size(0.1, 2) / draft.horizon),
    )
    spread = draft.size(0.1, 1)
    draft.add(State(x, 1, f"-{omega}*{y} - {decay}*{x}", _sigma(draft, spread), _fixed(0), 0.5 + spread / 2))
    draft.add(
        State(
            y,
            0,
            f"{omega}*{x} - {decay}*{y}",
            draft.pick(None, _sigma(draft, spread)),
            _fixed(0),
            0.5 + spread / 2,
        )
    )


def compartments(draft):
    """Adds a dose that passes from one compartment to another, and out."""
    gut, blood, fast = draft.name("A"), draft.name("C"), draft.size(8, 400)
    slow, dose = fast * draft.uniform(0.1, 0.5), draft.pick(1, 100)
    absorption, clearance = (draft.constant("k", speed / draft.horizon) for speed in (fast, slow))
    noise = f"{_sigma(draft, draft.uniform(0.1, 0.3) * math.sqrt(slow))}*{blood}"
    draft.add(State(gut, dose, f"-{absorption}*{gut}", None, _fixed(dose / 4), dose / 5, floor=0))
    drift = f"{absorption}*{gut} - {clearance}*{blood}"
    draft.add(State(blood, 0, drift, noise, _fixed(dose / 4), dose / 5, floor=0))


def bouncing(draft):
    """Adds a ball, which is still bouncing at the horizon: that takes at least 7 times its first fall."""
    height, speed, gravity = (
        draft.name("h"),
        draft.name("u"),
        rounded(2 * (draft.uniform(1.5, 5) / draft.horizon) ** 2),
    )
    draft.add(State(height, "uniform(1, 2)", speed, None, _fixed(0.6), 0.4, floor=0, is_settable=False))
    draft.add(State(speed, 0, f"-{gravity}", None, _fixed(0), math.sqrt(gravity), is_settable=False))
    bounce = {speed: f"-{draft.uniform(0.75, 0.95)}*{speed}"}
    draft.events.append({"when": f"{height} <= 0", "set": bounce, "repeat": True})
    draft.tags |= {"random start", "repeat"}


SINGLES = {
    **{brownian: 4, strong_drift: 3, reversion: 3, long_horizon: 2, fast_transient: 2.5, pulsed: 1.5},
    **{geometric: 4, local_volatility: 2, elastic: 1.5, square_root: 1.5, root_near_zero: 2, proportion: 1},
    **{ripple: 2, steep_noise: 1, double_well: 1, rough_drift: 1.5},
}
"""These are single states with noise and a known start, with their weights."""
PAIRS = {heston: 2.5, sabr: 1.2, oscillator: 2, rotation: 2, compartments: 2}
OTHERS = {phase: 2, noiseless: 1.2, ramp: 1.5, bouncing: 0.5}
IN_TWOS = (*PAIRS, bouncing)


def couple(draft):
    """Lets the first state push a later one, by a bounded amount."""
    first, *later = draft.states
    if pushed := [state for state in later if state.is_free]:
        state = draft.pick(*pushed)
        felt = f"cos({first.name})" if first.is_angle else f"tanh{first.scaled()}"
        push = draft.sign() * draft.uniform(0.5, 2) * state.width / draft.horizon
        state.drift += f" + {draft.constant('c', push)}*{felt}"
        draft.tags.add("coupled")


def correlate(draft):
    count = len(draft.noisy)
    if count == 2:
        draft.sde["correlation"] = draft.pick(draft.uniform(-0.9, 0.5), -0.7, 0.3)
    elif count > 2:
        loads = [draft.uniform(-0.9, 0.9) for _ in range(count)]
        rows = [[1 if i == j else round(a * b, 2) for j, b in enumerate(loads)] for i, a in enumerate(loads)]
        draft.sde["correlation"] = draft.pick(rows, 0.3)
    if count > 1:
        draft.tags.add("correlation")


def wall(draft):
    """Reflects a state at one level or two. It may start on one."""
    if not (
        free := [s for s in draft.noisy if s.is_free and not s.is_angle and not isinstance(s.start, str)]
    ):
        return
    state, side = draft.pick(*free), draft.sign()
    gaps = (
        draft.pick(0, draft.uniform(0.1, 1), draft.uniform(0.1, 1)),
        draft.pick(math.inf, math.inf, draft.uniform(0.7, 2)),
    )
    near, far = (state.start + way * gap * state.reach for way, gap in zip((side, -side), gaps, strict=True))
    low, high = sorted(
        level if level == state.start or math.isinf(level) else state.typed(level) for level in (near, far)
    )
    text = f"{low} <= " * math.isfinite(low) + state.name + f" <= {high}" * math.isfinite(high)
    draft.sde["reflect"] = [text if math.isfinite(high) else f"{state.name} >= {low}"]
    centre, margin = state.centre, min(state.width / 2, (high - low) / 2)
    state.centre, state.width = lambda u: min(max(centre(u), low + margin), high - margin), 1.3 * margin
    state.is_settable = False
    draft.tags.add("wall")


def random_start(draft):
    if states := [
        s for s in draft.states if s.is_settable and not isinstance(s.start, str) and s.start != s.floor
    ]:
        state = draft.pick(*states)
        start, size = state.start, rounded(state.width * draft.uniform(0.2, 0.8), 2)
        choices = (
            f"normal({start}, {size})",
            f"{start} + uniform(-{size}, {size})",
            f"{start} + exponential({size})",
        )
        state.start = draft.pick(*choices) if state.floor is None else f"{start}*uniform(0.8, 1.2)"
        draft.tags.add("random start")


def random_parameter(draft):
    if draft.noisy:
        state = draft.pick(*draft.noisy)
        draft.parameters[name := draft.name("own")] = draft.pick(
            "uniform(0.6, 1.2)", "min(exp(normal(0, 0.2)), 1.3)"
        )
        state.noise += f"*{name}"
        draft.tags.add("random parameter")
