"""The generator's events. Each function adds some to a draft, and its name is its tag.

Rates are bounded or linear, and a `set` moves a state by about its width. An event that could set itself off
without end, or of which the manual says that its author may have meant `repeat`, is never drawn.
"""

import math

from differential.draft import rounded
from differential.dynamics import in_time


def band(draft, state):
    """Returns a term that is 0 except in a narrow range of the state, and averages about 1 over time."""
    draft.tags.add("narrow band")
    if state.is_angle:
        cosine = draft.uniform(0.5, 0.98)
        return (
            f"{rounded(math.pi / math.acos(cosine), 2)}*({draft.pick('cos', 'sin')}({state.name}) > {cosine})"
        )
    u, size = draft.size(0.01, 0.9), draft.size(0.15, 1.2) * state.width
    speed = abs(state.centre(1.01 * u) - state.centre(u)) / (0.01 * u)
    low = state.level(draft.uniform(-0.7, 0.4) * (speed < 10 * state.width), u)
    height, high = rounded(max(speed, 2 * state.width) / size, 2), state.typed(low + size)
    if draft.chance(0.25):
        return f"{height}*exp(-(({state.name} - {high})/{rounded(size, 2)})^2)/2"
    return f"{height}*({low} < {state.name} < {high})"


def comparison(draft, state, u, quantity=None):
    """Returns a condition that is in doubt at the share u of the horizon."""
    return (
        f"{quantity or state.name} {draft.pick('<', '<=', '>', '>=')} {state.level(draft.uniform(-1, 1), u)}"
    )


def _amount(draft, state):
    return draft.pick(1, draft.uniform(-1, 2), f"max({state.scaled()}, 0)", f"1 + t/{draft.horizon}")


def _kick(draft, state, size, is_random):
    """Returns the text of a state's value after a kick of about that many widths."""
    name, size = state.name, rounded(size * state.width, 2)
    if state.floor is None:
        fixed = f"{name} {draft.pick('+', '-')} {size}"
        drawn = f"{name} + normal(0, {size})", f"{name} - exponential({size})", f"{name} + uniform(0, {size})"
    else:
        share = min(rounded(size / state.centre(0.5), 2), 0.25)
        fixed = draft.pick(f"{name}*{rounded(1 - share)}", f"{name} + {size}")
        drawn = f"{name}*exp(normal({rounded(-share / 2)}, {share}))", f"{name} + exponential({size})"
    return draft.pick(*drawn) if is_random else fixed


def _settable(draft):
    states = [state for state in draft.states if state.is_settable]
    return draft.pick(*states) if states else None


def _schedule(draft):
    """Returns a trigger on dates, and their number."""
    if draft.chance(0.5):
        dates = sorted({*draft.dates(), *[draft.horizon] * draft.chance(0.2)})
        draft.tags.add("at")
        return {"at": dates if len(dates) > 1 else dates[0]}, len(dates)
    count = draft.pick(2, 3, 4, 5.5, 12)
    draft.tags.add("every")
    return {"every": f"T/{count}"}, count


def dated_kick(draft):
    if state := _settable(draft):
        trigger, count = _schedule(draft)
        when = {"when": comparison(draft, draft.pick(*draft.states), 0.5)} if draft.chance(0.3) else {}
        is_random = draft.chance(0.3) and not draft.is_for_grid
        draft.events.append(
            trigger | when | {"set": {state.name: _kick(draft, state, 1 / count**0.7, is_random)}}
        )


def coupon(draft):
    state, (trigger, count) = draft.pick(*draft.states), _schedule(draft)
    when = {"when": comparison(draft, state, 0.5)} if draft.chance(0.6) else {}
    draft.events.append(trigger | when | {"pay": f"({_amount(draft, state)})/{math.ceil(count / 2)}"})


def autocall(draft):
    state = draft.pick(*draft.states)
    when = f"{state.name} >= {state.level(draft.uniform(0.2, 1.2), 0.7)}"
    draft.events.append(_schedule(draft)[0] | {"when": when, "pay": _amount(draft, state), "stop": True})


def _rate(draft, firings):
    """Returns the text of a bounded rate, at which an event fires about that often."""
    state, base = draft.pick(*draft.states), draft.constant("lambda", firings / draft.horizon)
    kind = draft.pick("constant", "constant", "time", "state", "state", "threshold", "band")
    draft.tags.add(f"rate: {kind}")
    if kind == "constant":
        return base
    if kind == "time":
        return f"{base}*{in_time(draft)}"
    if kind == "state":
        return f"{base}*(1 + {f'cos({state.name})' if state.is_angle else f'tanh{state.scaled()}'})"
    if kind == "threshold":
        return f"2*{base}*({comparison(draft, state, 0.5)})"
    return f"{base}*{band(draft, state)}"


def jumps(draft):
    if state := _settable(draft):
        firings = draft.size(0.2, 6)
        kick = _kick(draft, state, 1 / max(firings, 1) ** 0.7, draft.chance(0.7))
        draft.events.append({"rate": _rate(draft, firings), "set": {state.name: kick}})


def claims(draft):
    state = draft.pick(*draft.states)
    when = {"when": comparison(draft, state, 0.5)} if draft.chance(0.25) else {}
    amount = draft.pick(_amount(draft, state), "exponential(0.5)")
    draft.events.append({"rate": _rate(draft, draft.size(0.3, 3))} | when | {"pay": amount})


def default(draft):
    pay = {"pay": draft.uniform(0.2, 1)} if draft.chance(0.5) else {}
    draft.events.append({"rate": _rate(draft, draft.size(0.1, 1))} | pay | {"stop": True})


def _affect(draft, mode):
    """Lets a counter that is 0 or 1 change a coefficient, or switch on a rate."""
    free, effect = [state for state in draft.states if state.is_free], draft.pick("noise", "drift", "rate")
    if effect == "noise" and draft.noisy:
        draft.pick(*draft.noisy).noise += f"*(1 {draft.pick('+ 0.3', '- 0.5')}*{mode})"
    elif effect == "drift" and free:
        state = draft.pick(*free)
        state.drift += f" + {draft.constant('c', draft.sign() * 2 * state.width / draft.horizon)}*{mode}"
    else:
        count = draft.counter("N")
        draft.events.append(
            {"rate": f"{rounded(draft.size(1, 8) / draft.horizon)}*{mode}", "set": {count: f"{count} + 1"}}
        )
        draft.tags.add("rate switched on")


def regimes(draft):
    mode = draft.counter("mode")
    draft.events.append({"rate": _rate(draft, draft.size(0.5, 5)), "set": {mode: f"1 - {mode}"}})
    _affect(draft, mode)


def _beyond(draft, state, side=None):
    """Returns a level that the state may reach, clear of its start, and the side that it is on."""
    start, travel = state.centre(0), state.centre(1) - state.centre(0)
    if side is None and abs(travel) > 3 * state.width:
        return state.level(0, draft.pick(draft.uniform(0.05, 0.9), draft.uniform(0.9, 1))), math.copysign(
            1, travel
        )
    side = side or draft.sign()
    if not isinstance(state.start, str) and (state.start - start) * side > 0:
        return state.typed(state.start + side * state.width), side
    u = 1 if travel * side > 0 else 0
    return state.level(side * draft.uniform(0.4, 1.6), u), side


def _reaching(draft, quantity, level, side):
    return f"{quantity} {'>' if side > 0 else '<'}{draft.pick('=', '=', '')} {level}"


def _threshold(draft, state):
    return _reaching(draft, state.name, *_beyond(draft, state))


def _undated(draft):
    """Returns a time that is no event's date, so that rounding cannot decide the order of two events."""
    return rounded(draft.time(0.3, 0.9) * 1.0031, 6)


def _condition(draft):
    """Returns a condition to be watched in continuous time."""
    state, other = draft.pick(*draft.states), draft.pick(*draft.states)
    kinds = ["level", "level", "two sides"] + ["moving", "drawdown", "window"] * (not draft.is_for_grid)
    kind = draft.pick(*kinds, *["curved", "and", "or"] * (other is not state))
    draft.tags.add(f"when: {kind}")
    if kind == "level":
        return _threshold(draft, state)
    if kind == "two sides":
        (low, _), (high, _) = _beyond(draft, state, -1), _beyond(draft, state, 1)
        return draft.pick(
            f"{state.name} <= {low} or {state.name} >= {high}", f"not ({low} < {state.name} < {high})"
        )
    if kind == "moving":
        level, side = _beyond(draft, state)
        room = rounded(
            0.3 * min(abs(level - state.centre(0)), abs(level - (state.floor or 0)) or math.inf), 2
        )
        shape = draft.pick("t/T", f"sin(2*pi*{draft.pick(1, 3, 8)}*t/T)")
        return _reaching(draft, state.name, f"{level} + {room}*{shape}", side)
    if kind == "drawdown":
        return (
            f"running_max({state.name}) - {state.name} >= {rounded(state.width * draft.uniform(0.8, 2), 2)}"
        )
    if kind == "window":
        return f"{_threshold(draft, state)} and t {draft.pick('>=', '<')} {_undated(draft)}"
    if kind == "curved":
        first, second = (each.scaled(0 if each.reach == each.width else None) for each in (state, other))
        return f"{first}^2 + {second}^2 >= {draft.uniform(2, 7)}"
    return f"{_threshold(draft, state)} {kind} {_threshold(draft, other)}"


def barrier(draft):
    pay = {"pay": _amount(draft, draft.pick(*draft.states))} if draft.chance(0.5) else {}
    draft.events.append({"when": _condition(draft)} | pay | {"stop": True})


def paid_once(draft):
    draft.events.append(
        {"when": _condition(draft), "pay": _amount(draft, draft.pick(*draft.states)), "repeat": False}
    )
    draft.tags.add("repeat")


def switch(draft):
    mode = draft.counter("mode")
    when = draft.pick(_condition, _condition, lambda draft: f"t >= {_undated(draft)}")(draft)
    draft.events.append({"when": when, "set": {mode: 1}})
    _affect(draft, mode)


def reset(draft):
    if not (state := _settable(draft)):
        return
    level, side = _beyond(draft, state)
    back = level - side * draft.uniform(0.6, 1.2) * state.reach
    if state.floor is not None:
        back = max(back, (level + state.floor) / 2)
    count, repeat = draft.counter("N"), draft.pick({}, {}, {"repeat": True}, {"repeat": False})
    sets = {state.name: state.typed(back), count: f"{count} + 1"}
    draft.events.append({"when": _reaching(draft, state.name, level, side), "set": sets} | repeat)
    draft.tags |= set(repeat)
    state.is_settable = False
    if abs(state.centre(1) - state.centre(0)) > 3 * state.width:
        centre, limit = state.centre, min if side > 0 else max
        state.centre, state.width = lambda u: limit(centre(u), (level + back) / 2), abs(level - back) / 3


def recurring(draft):
    """Counts the crossings of a boundary that has no noise across it."""
    turns = draft.pick(1, 2, 4, 8, draft.size(1, 10))
    conditions = [f"sin(2*pi*{turns}*t/T) > {draft.uniform(0.1, 0.9)}"]
    conditions += 3 * [comparison(draft, state, 0.5) for state in draft.states if not state.noise]
    if draft.chance(0.5):
        count = draft.counter("N")
        action = {"set": {count: f"{count} + 1"}}
    else:
        action = {"pay": f"({_amount(draft, draft.pick(*draft.states))})/2"}
    draft.events.append({"when": draft.pick(*conditions)} | action | {"repeat": True})
    draft.tags.add("repeat")


def on_its_boundary(draft):
    """Adds a condition whose two sides are equal from the start."""
    known = [state for state in draft.noisy if not isinstance(state.start, str) and state.is_settable]
    known = [state for state in known if state.start != state.floor]
    mode, relation = draft.counter("mode"), draft.pick("<", ">", "<", ">", "<=", ">=")
    if known and draft.chance(0.4):
        state = draft.pick(*known)
        draft.events.append({"when": f"{state.name} {relation} {state.start}", "set": {mode: 1}})
        _affect(draft, mode)
    else:
        state = draft.pick(*draft.states)
        draft.events.append({"at": draft.time(), "set": {mode: 1}})
        when = f"{mode}*({state.name} - {state.level(draft.uniform(-1, 1), 0.7)}) {relation} 0"
        action = {"pay": f"1 + t/{draft.horizon}", "repeat": False}
        draft.events.append(
            {"when": when} | (draft.pick(action, {"stop": True}) if "=" not in relation else action)
        )


def population(draft):
    count, speed = draft.counter("N"), draft.size(0.3, 1.5) / draft.horizon
    draft.counters[count] = draft.pick(1, 3)
    birth = draft.pick(f"{rounded(speed / 2)}*{count}", str(rounded(2 * speed)))
    draft.events.append({"rate": birth, "set": {count: f"{count} + 1"}})
    draft.events.append({"rate": f"{rounded(speed)}*{count}", "set": {count: f"{count} - 1"}})
    if draft.chance(0.4):
        draft.events.append({"when": f"{count} {draft.pick('<= 0', '== 0', '> 3', '>= 4')}", "stop": True})


FOR_A_GRID = {dated_kick: 2, coupon: 1.2, autocall: 1, jumps: 2.5, claims: 1.5, default: 1, barrier: 3.5}
"""These are the events that `backward` can solve, with their weights."""
EVENTS = FOR_A_GRID | {
    regimes: 1,
    paid_once: 1,
    switch: 2,
    reset: 2,
    recurring: 1.2,
    on_its_boundary: 1.5,
    population: 1,
}
