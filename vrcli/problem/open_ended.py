"""With `horizon: inf`, time is cut into intervals of one length, called stretches, that share one grid.

The first stretch holds every listed date, and its length is a multiple of every period.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import sympy as sp

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.problem.model import HORIZON, TIME, Model
from vrcli.problem.names import Constants, read_with_tables
from vrcli.problem.read_events import read_period
from vrcli.problem.spec import ProblemSpec
from vrcli.problem.switches import hold_switches
from vrcli.symbolic.algebra import depends
from vrcli.symbolic.functions import PERIOD_TIME
from vrcli.symbolic.scope import Scope, Text

_KEY = ("sde", "horizon")


def is_infinite(horizon: Text, parameters: Collection[str]) -> bool:
    name = str(horizon).strip()
    return name not in parameters and name.lower() in ("inf", ".inf", "infinity", "∞")


def open_ended_constants(
    spec: ProblemSpec, parameters: Mapping[str, Any], free: Collection[str]
) -> Constants:
    """Reads the parameters, and adds the length of a stretch as a horizon that has no name."""
    constants = read_with_tables(parameters, spec.tables, free)
    scope = constants.scope
    return replace(constants, scope=replace(scope, values={**scope.values, HORIZON: _stretch(spec, scope)}))


def _stretch(spec: ProblemSpec, scope: Scope) -> float:
    """Returns the least common multiple of the periods that reaches the last date."""
    last, common = 0.0, 0.0
    for number, event in enumerate(spec.events):
        if event.at is not None:
            with at("events", number, "at"):
                entries = scope.entries(event.at)
                last = max([last, *map(scope.value, entries if isinstance(entries, list) else [entries])])
        elif event.every is not None:
            with at("events", number, "every"):
                period = read_period(event.every, scope)
                ratio = Fraction((common or period) / period).limit_denominator(limits.DATES)
                if common and not math.isclose(ratio, common / period, rel_tol=1e-12):
                    fix = "Give periods whose ratio is a fraction, or a finite horizon."
                    raise ConfigError("with `horizon: inf`, the periods need a common multiple", fix)
                common = period * ratio.numerator
    if common:
        return common * max(math.ceil(last / common), 1)
    return last or 1.0


def require_an_end(model: Model, exercise: Sequence[float]) -> None:
    """Refuses what an open-ended problem cannot have, and one whose paths cannot stop."""
    if not model.can_stop:
        fix = "Add an event with `stop: true`, or give a finite horizon."
        raise ConfigError("the horizon is infinite, and no event stops a path", fix, _KEY)
    if exercise:
        raise ConfigError("`exercise` needs a finite horizon", "Give the last exercise date.", _KEY)
    timed = [rate for rate in model.rates if depends(rate, [TIME])]
    constants = frozenset(sp.Tuple(*timed).free_symbols - {TIME, *model.markov_state})
    if any(depends(hold_switches(rate, constants), [PERIOD_TIME]) for rate in timed):
        fix = "Switch a state of its own with `at` or `every` events, or give a finite horizon."
        raise ConfigError("with `horizon: inf`, the equations cannot switch in time", fix, _KEY)
