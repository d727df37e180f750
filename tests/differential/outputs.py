"""The generator's payoffs, sources, discounts and statistics. All share one ε, so each is of size 1."""

from differential.draft import rounded
from differential.dynamics import in_time
from differential.events import band, comparison


def of_a_state(draft, state, u=1.0, quantity=None):
    """Returns a function of the state, or of a quantity like the state at the share u of the horizon."""
    kind = draft.weighted({"linear": 2, "square": 1.5, "option": 3, "digital": 2, "smooth": 1})
    scaled, quantity = state.scaled(u, quantity), quantity or state.name
    draft.tags.add(kind)
    if kind == "linear":
        return scaled
    if kind == "square":
        # The square of a lognormal has too heavy a tail.
        return f"{scaled}^2/2" if state.floor is None else f"abs{scaled}"
    if kind == "option":
        return f"max({draft.pick('', '-')}{scaled} + {draft.uniform(-0.8, 0.5)}, 0)"
    if kind == "digital":
        return f"({comparison(draft, state, u, quantity)})"
    return f"cos({quantity})" if state.is_angle else f"{draft.pick('sin', 'cos', 'tanh')}{scaled}"


def along_the_path(draft):
    """Returns an integrand."""
    state, kind = draft.pick(*draft.states), draft.pick("band", "band", "threshold", "smooth", "smooth")
    if kind == "band":
        text = band(draft, state)
    elif state.is_angle:
        text = draft.pick(f"cos({state.name})^2", f"sin({state.name})", f"max(cos({state.name}), 0)")
    elif kind == "threshold":
        text = f"({comparison(draft, state, draft.uniform(0, 1))})"
    else:
        scaled = state.scaled()
        text = draft.pick(scaled, f"abs{scaled}", f"exp(-{scaled}^2)", f"{scaled}*{in_time(draft)}")
    return f"{text}/{draft.horizon}"


def _extremum(draft, state):
    side, dates = draft.sign(), draft.pick("", "", "", ", 4", ", 12", f", {draft.dates()}")
    draft.tags.add("extremum on dates" if dates else "extremum")
    extremum = f"running_{'max' if side > 0 else 'min'}({state.name}{dates})"
    u = max((0, 1), key=lambda u: side * state.centre(u))
    touched = f"({extremum} {'>' if side > 0 else '<'} {state.level(side * draft.uniform(0.4, 1.6), u)})"
    choices = [state.scaled(u, extremum), touched, f"(1 - {touched})*max({state.scaled(1)} + 1, 0)"]
    # How soon an integral of noise passes its start cannot be seen on any grid.
    is_direct = state.noise or not any(other.name in state.drift for other in draft.states)
    if is_direct and not isinstance(state.start, str) and state.start != state.floor and not dates:
        choices.append(f"({extremum} {'>' if side > 0 else '<'} {state.start}) + {state.scaled(1)}")
    return draft.pick(*choices)


def quantity(draft):
    """Returns what a payoff may be."""
    state, other = draft.pick(*draft.states), draft.pick(*draft.states)
    kinds = {"final": 5, "dated value": 1.2, "average": 1, "integral": 2, "extremum": 2.5}
    kinds |= {
        "two states": 2 * (other is not state),
        "counter": 5 * bool(draft.counters),
        "stop": 4 * draft.can_stop,
    }
    kind = "final" if draft.is_for_grid else draft.weighted(kinds)
    if kind == "extremum":
        return _extremum(draft, state)
    if kind == "final":
        alive = "(1 - stopped)*" if draft.can_stop and draft.chance(0.5) else ""
        return alive + of_a_state(draft, state)
    if kind == "stop":
        return draft.pick("stopped", f"t/{draft.horizon}")
    if kind == "counter":
        counter = draft.pick(*draft.counters)
        return draft.pick(counter, f"({counter} >= 1)", f"{counter} + {state.scaled(1)}")
    draft.tags.add(kind)
    if kind == "two states":
        first, second = state.scaled(1), other.scaled(1)
        return draft.pick(f"{first}*tanh{second}", f"max({first}, {second})", f"({first} > {second})")
    if kind == "dated value":
        date = draft.time()
        earlier = of_a_state(draft, state, date / draft.horizon, f"{state.name}({date})")
        return draft.pick(earlier, f"{earlier}*tanh{other.scaled(1)}")
    if kind == "average":
        return of_a_state(draft, state, 0.6, f"average({state.name}, {draft.pick(3, 12, draft.dates())})")
    integral = f"integral({along_the_path(draft)})"
    return draft.pick(integral, integral, f"max({integral} - 0.3, 0)", f"tanh({integral})")


def discount(draft):
    state, rate = draft.pick(*draft.states), rounded(draft.size(0.03, 1) / draft.horizon)
    draft.keys["discount"] = draft.pick(
        rate, rate, f"{rate}*{in_time(draft)}", f"{rate}*(1 + tanh{state.scaled()})"
    )
    draft.tags.add("discount")


def source(draft):
    draft.keys["source"] = along_the_path(draft)
    draft.tags.add("source")


def payoffs(draft, most):
    count = draft.random.randint(2, most) if most > 1 and draft.chance(0.3) else 1
    if count == 1:
        draft.keys["payoff"] = quantity(draft)
    else:
        draft.keys["payoff"] = {name: quantity(draft) for name in ("first", "second", "third")[:count]}
        draft.tags.add("several payoffs")


def statistics(draft):
    state, other = draft.pick(*draft.states), draft.pick(*draft.states)
    first, second = f"tanh{state.scaled(1)}", other.scaled(1)
    choices = {
        "centre": f"mean({quantity(draft)})",
        "variance": f"var({first})",
        "covariance": f"cov({first}, {second})",
        "ratio": f"mean({second})/mean(2 + {first})",
    }
    if state.noise:
        choices["deviation"] = f"std({state.scaled(1) if state.floor is None else first})"
    draft.keys["statistics"] = dict(draft.random.sample(list(choices.items()), draft.pick(1, 2)))
    draft.tags.add("statistics")
