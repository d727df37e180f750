"""Random configs over the whole language, in hard regimes on purpose, each an ordinary, well-posed problem.

Seeds below `HELD_OUT` are for finding faults. Those from there up are only for the published figures.
"""

import itertools
import math
from typing import NamedTuple

from scipy import special

from differential import dynamics, dynkin, events, outputs
from differential.draft import Draft, State, rounded
from differential.language import NoReference
from differential.model import Model
from differential.sampling import pilot, spreads

HELD_OUT = 30_000


class Problem(NamedTuple):
    """`route` says where the reference comes from: "simulation", "grid", or "formula", which gives `exact`.

    ε is to be `tightness` times the outputs' spread, if the reference is precise enough. `spread` is given
    where the simulator cannot measure it.
    """

    config: dict
    tags: tuple
    route: str
    tightness: float
    exact: float | None = None
    spread: float | None = None


def _apply(draft, weights):
    part = draft.weighted(weights)
    draft.tags.add(part.__name__.replace("_", " "))
    part(draft)


def _states(draft, weights, count):
    while (room := count - len(draft.states)) > 0:
        _apply(draft, {part: w for part, w in weights.items() if room > 1 or part not in dynamics.IN_TWOS})
    if count > 1 and draft.chance(0.5):
        dynamics.couple(draft)
    if draft.chance(0.7):
        dynamics.correlate(draft)


def _perhaps(draft, chances):
    for part, probability in chances.items():
        if draft.chance(probability):
            part(draft)


def _events(draft, weights, counts):
    for _ in range(draft.pick(*counts)):
        _apply(draft, weights)


def _problem(draft, route, tightness, exact=None):
    tags = draft.tags | {f"by {route}", f"{len(draft.states)}-state"}
    return Problem(draft.config(), tuple(sorted(tags)), route, tightness, exact)


def general(draft):
    _states(draft, dynamics.SINGLES | dynamics.PAIRS | dynamics.OTHERS, draft.pick(1, 1, 1, 2, 2, 2, 3, 3, 4))
    # At a root, Stratonovich's correction to the drift would change what the boundary is.
    is_smooth = not any(sign in state.noise for state in draft.noisy for sign in ("sqrt", "^", "tanh"))
    if draft.chance(0.1) and is_smooth:
        draft.sde["calculus"] = "stratonovich"
        draft.tags.add("stratonovich")
    _perhaps(draft, {dynamics.wall: 0.17, dynamics.random_start: 0.15, dynamics.random_parameter: 0.08})
    _events(draft, events.EVENTS, (0, 0, 1, 1, 1, 1, 2, 2, 3))
    _perhaps(draft, {outputs.discount: 0.25, outputs.source: 0.25})
    outputs.payoffs(draft, 3)
    _perhaps(draft, {outputs.statistics: 0.2})
    return _problem(draft, "simulation", 0.004)


def _passing(draft):
    """Returns an integrand that a coarse grid may miss or alias, and whose integral is about 1."""
    state = draft.states[-1]
    if "compartments" in draft.tags:
        clearance = state.drift.partition(" - ")[2]
        return f"{clearance}/{draft.states[0].start}*(1 + {draft.pick(0, 0.5)}*tanh{state.scaled()})"
    if state.is_angle and draft.chance(0.6):
        return (
            f"{draft.pick('cos({})^2', 'abs(sin({}))', 'max(cos({}), 0)').format(state.name)}/{draft.horizon}"
        )
    return f"{events.band(draft, state)}/{draft.horizon}"


def hidden_from_coarse_grids(draft):
    """Something fast adds up along the path, and nothing else in the problem calls for a fine grid."""
    draft.is_steady = True
    kinds = {
        dynamics.strong_drift: 3,
        dynamics.fast_transient: 3,
        dynamics.phase: 2,
        dynamics.compartments: 2,
    }
    _apply(draft, kinds | {dynamics.rotation: 1, dynamics.oscillator: 1})
    state, way = draft.states[-1], draft.pick("source", "source", "integral", "claims")
    final = draft.pick(state.scaled(1), state.scaled(1), outputs.of_a_state(draft, state))
    draft.keys["payoff"] = final
    if way == "source":
        draft.keys["source"] = _passing(draft)
    elif way == "integral":
        draft.keys["payoff"] = f"integral({_passing(draft)})" + draft.pick("", f" + {final}")
    else:
        draft.events.append({"rate": _passing(draft), "pay": 1})
    draft.tags |= {way, "hidden from coarse grids"}
    if way != "integral" and draft.tags & {"strong drift", "fast transient"} and draft.chance(0.25):
        _exercise_dates(draft)
        return _problem(draft, "grid", 0.01)
    if way != "integral" and "fast transient" in draft.tags:
        return _problem(draft, "grid", 0.003)
    return _problem(draft, "simulation", 0.004)


def indexed(draft):
    count, deviation = draft.pick(2, 3, 4), draft.size(0.1, 0.4) / math.sqrt(draft.horizon)
    sigmas = [rounded(deviation * draft.uniform(0.6, 1.3)) for _ in range(count)]
    pull = rounded(draft.size(0.3, 20) / draft.horizon)
    drift = draft.pick(f"{rounded(0.05 / draft.horizon)}*S[i]", f"{pull}*(S[i % n + 1] - S[i])")
    equations = [f"dS[i] = {drift} dt + sigma[i]*S[i] dW[i] for i in 1..n"]
    sde = {"equations": equations, "initial": {"S": 1}, "horizon": draft.horizon}
    sde["correlation"] = draft.pick(0, 0.5, "[[0.7^abs(i - j) for j in 1..n] for i in 1..n]")
    level = draft.pick("sum(S[i] for i in 1..n)/n", "min(S[i] for i in 1..n)", "max(S[i] for i in 1..n)")
    low, jump = draft.uniform(0.75, 0.95), "S[i]*exp(normal(-0.05, 0.1))"
    event = draft.pick(
        {"when": f"level <= {low}", "pay": 0.1, "stop": True},
        {"at": "k*T/4 for k in 1..3", "when": "level >= 1", "pay": "0.05*k", "stop": True},
        {"rate": f"{rounded(1 / draft.horizon)} for i in 1..n", "set": {"S[i]": jump}},
    )
    payoff = draft.pick(
        "max(level - 1, 0)",
        f"max(S[1] - 0.9, 0)*(running_min(level, 6) > {low})",
        "level(T/2)*(level < 1)",
        {"put[i]": "max(1 - S[i], 0) for i in 1..n"},
    )
    config = {"parameters": {"n": count, "sigma": sigmas}, "define": {"level": level}, "sde": sde}
    config |= {"events": [event]} if draft.chance(0.7) else {}
    return Problem(
        config | {"payoff": payoff}, (f"{count}-state", "by simulation", "indexed"), "simulation", 0.004
    )


def no_final_time(draft):
    draft.is_steady = True
    _states(
        draft, {dynamics.brownian: 2, dynamics.geometric: 1, dynamics.steep_noise: 0.5}, draft.pick(1, 1, 2)
    )
    state = draft.states[0]
    low, high = (state.level(side * draft.uniform(0.5, 1.3), 0) for side in (-1, 1))
    draft.events.append({"when": f"{state.name} <= {low} or {state.name} >= {high}", "stop": True})
    if draft.chance(0.4):
        draft.events.append({"rate": rounded(1 / draft.horizon), "pay": 1} | draft.pick({}, {"stop": True}))
    last = draft.states[-1]
    draft.keys["payoff"] = {"time": f"t/{draft.horizon}", "place": f"tanh{last.scaled(0)}"}
    if draft.chance(0.3):
        draft.keys["discount"] = rounded(0.5 / draft.horizon)
    draft.sde["horizon"] = "inf"
    draft.tags.add("no final time")
    return _problem(draft, "simulation", 0.004)


def _one_state(draft):
    draft.is_for_grid = True
    _states(draft, dynamics.SINGLES, 1)
    _perhaps(draft, {dynamics.wall: 0.15})
    _events(draft, events.FOR_A_GRID, (0, 0, 1, 1, 2))
    _perhaps(draft, {outputs.discount: 0.3, outputs.source: 0.35})


def one_state(draft):
    _one_state(draft)
    outputs.payoffs(draft, 1)
    return _problem(draft, "grid", draft.size(0.001, 0.003))


def short_dated_digital(draft):
    draft.horizon, draft.is_for_grid = draft.pick(0.02, 0.1, 0.25), True
    kinds = (
        dynamics.local_volatility,
        dynamics.proportion,
        dynamics.square_root,
        dynamics.elastic,
        dynamics.geometric,
    )
    _states(draft, dict(zip(kinds, (3, 3, 1, 1, 0.5), strict=True)), 1)
    [state], side = draft.states, draft.sign()
    draft.keys["payoff"] = (
        f"{state.name} {'>' if side > 0 else '<'} {state.level(side * draft.uniform(0.5, 2))}"
    )
    draft.tags.add("short-dated digital")
    return _problem(draft, "grid", draft.size(0.0003, 0.003))


def _exercise_dates(draft):
    draft.keys["exercise"] = draft.pick(2, 3, 4, 6, [*draft.dates(3), draft.horizon])
    draft.tags.add("exercise")


def bermudan(draft):
    _one_state(draft)
    [state] = draft.states
    scaled = state.scaled()
    payoff = draft.pick(f"max(-{scaled}, 0)", f"max({scaled} - 0.2, 0)", f"abs{scaled}", scaled)
    draft.keys["payoff"] = "(1 - stopped)*" * draft.can_stop + payoff
    _exercise_dates(draft)
    return _problem(draft, "grid", draft.size(0.004, 0.015))


def _manufactured(draft, counts):
    _states(draft, dynamics.SINGLES | dynamics.PAIRS | {dynamics.phase: 3}, draft.pick(*counts))
    moving = (events.dated_kick, events.jumps, events.barrier, events.regimes, events.reset, events.switch)
    _events(draft, dict.fromkeys(moving, 1), (0, 0, 1, 1, 2))
    _perhaps(draft, {outputs.discount: 0.3})
    draft.tags.add("manufactured")


def manufactured(draft):
    _manufactured(draft, (1, 2, 2, 2, 3, 4))
    _perhaps(draft, {dynamics.random_parameter: 0.1})
    value = dynkin.manufacture(draft)
    return _problem(draft, "formula", draft.size(0.001, 0.003), value)


def manufactured_bermudan(draft):
    """Early exercise of a manufactured problem costs a penalty, so nothing is better than waiting."""
    _manufactured(draft, (2, 2, 3))
    value = dynkin.manufacture(draft)
    penalty = f"(1 - t/T)*max({draft.pick(*draft.states).scaled()} + 1, 0)"
    draft.keys["payoff"] = f"known - {'(1 - stopped)*' * draft.can_stop}{penalty}"
    _exercise_dates(draft)
    return _problem(draft, "formula", draft.size(0.01, 0.03), value)


def touching_a_root(draft):
    """dx = (a − kx) dt + s√x dW reaches 0 by T with the chance Q(1 − 2a/s², 2kx₀/(s²(exp(kT) − 1)))."""
    horizon, unit = draft.horizon, draft.pick(0.04, 1)
    s, k = rounded(math.sqrt(unit / horizon) * draft.uniform(1, 3)), rounded(draft.size(0.1, 5) / horizon)
    a = rounded(
        draft.pick(0, draft.uniform(0.1, 0.95), draft.uniform(0.6, 0.95), draft.uniform(1.02, 1.5))
        * s
        * s
        / 2
    )
    edge, side = draft.pick((0, 1), (0, 1), (-rounded(unit / 2), 1), (rounded(2 * unit), -1))
    x = f"(X - {edge})" if side > 0 else f"({edge} - X)"
    x = x if edge else "X"
    drift = f"{a} - {k}*{x}" if side > 0 else f"{k}*{x} - {a}"
    draft.add(State("X", rounded(edge + side * unit, 6), drift, f"{s}*sqrt({x})", None, unit))
    reached = f"{'<=' if side > 0 else '>='} {edge}"
    if draft.chance(0.6):
        draft.events.append({"when": f"X {reached}", "stop": True})
        draft.keys["payoff"] = "stopped"
    else:
        draft.keys["payoff"] = f"running_{'min' if side > 0 else 'max'}(X) {reached}"
        draft.tags.add("extremum")
    order = 1 - 2 * a / s**2
    chance = special.gammaincc(order, 2 * k * unit / (s * s * math.expm1(k * horizon))) if order > 0 else 0
    draft.tags.add("touching a root")
    found = _problem(draft, "formula", draft.size(0.003, 0.02), float(chance))
    return found._replace(spread=max(math.sqrt(chance * (1 - chance)), 0.2))


_FAMILIES = {
    **{general: 55, hidden_from_coarse_grids: 8, indexed: 2, no_final_time: 2},
    **{one_state: 11, short_dated_digital: 4, manufactured: 10, touching_a_root: 2},
    **{bermudan: 4.5, manufactured_bermudan: 1.5},
}


def _is_trivial(found):
    """It is so if an output is the same on all of a few paths, as when all stop at the start."""
    if found.spread is not None:
        return False
    try:
        return min(spreads(pilot(Model(found.config), most_roughness=math.inf)).values()) < 1e-4
    except NoReference:
        return False


def problem(seed):
    family = Draft(seed).weighted(_FAMILIES)
    drawn = (family(Draft(f"{seed} {attempt}")) for attempt in itertools.count())
    found = next(itertools.filterfalse(_is_trivial, drawn))
    return found._replace(config=found.config | {"seed": seed})
