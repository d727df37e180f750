"""Sample paths come from the scheme that `auto` would try first, or from the exact law near a root."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from vrcli import limits
from vrcli.adaptation.context import RunContext
from vrcli.adaptation.lapses import warn_of_missed_firings
from vrcli.config.request import Request
from vrcli.errors import ConfigError
from vrcli.estimators.auto.candidates import candidates
from vrcli.execution.resources import free_memory
from vrcli.interface.path_grid import Recorder, chosen_grid, first_grid, grid_through
from vrcli.interface.paths import Paths, members_named
from vrcli.kernels import Array
from vrcli.kernels.streams import Stream
from vrcli.problem import Problem
from vrcli.problem.edges import guarded
from vrcli.problem.names import bare_name
from vrcli.problem.path_state import STOPPED
from vrcli.schemes.cautions import cautions
from vrcli.schemes.selection import scheme_for_paths
from vrcli.simulation.grid import SAME_TIME, merged, resolving_times
from vrcli.symbolic.algebra import depends, has_functional, substitute_all
from vrcli.symbolic.draws import Drawn, draws_in
from vrcli.symbolic.functions import TIME, Expr
from vrcli.symbolic.syntax import normalise

# By default paths are seen at the ends of this many equal intervals, and at the dates if there are no more
# of them than the second number.
_INTERVALS, _MOST_DATES = 200, 1000
# With `horizon: inf`, the default times end where this share of a pilot's paths has stopped. The end is
# sought within this many factors of 4.
_STOPPED_SHARE, _MOST_QUADRUPLINGS = 0.95, 15
# That pilot has this many paths, and gives up beyond this many steps.
_PILOT_PATHS, _MOST_PILOT_STEPS = 512, 4096


def sample_paths(
    request: Request,
    title: str,
    count: int,
    times: Any = None,
    names: Sequence[str] | None = None,
    steps: int | None = None,
    most_variables: int | None = None,
) -> Paths:
    """Returns the paths of `Model.paths`. Without `names`, only the first `most_variables` are kept."""
    count, stream = _whole(count, "the number of paths"), Stream("paths").child(request.spec.seed)
    steps = None if steps is None else _whole(steps, "the number of steps", limits.STEPS)
    given = _checked_times(_INTERVALS if times is None else times)
    problem, warnings = request.problem_of_paths(), [*request.document.warnings]
    variables = _variables(problem, request, names)
    if names is None and most_variables and len(variables) > most_variables:
        warnings.append(
            f"only the first {most_variables} of {len(variables):,} variables are shown; --name picks others"
        )
        variables = dict(list(variables.items())[:most_variables])
    _require_memory(count, given + 1 if isinstance(given, int) else len(given), len(variables))

    end = problem.horizon
    if problem.is_open_ended:
        end = (
            _time_by_which_most_stop(request, problem, stream, warnings)
            if isinstance(given, int)
            else given[-1]
        )
        problem = _cut_at(request, problem, end)
    seen = np.linspace(0, end, given + 1) if isinstance(given, int) else given
    if seen[-1] > problem.horizon * (1 + SAME_TIME):
        raise ConfigError(f"the time {seen[-1]:g} is after the horizon, {problem.horizon:g}")
    if times is None and len(dates := resolving_times(problem)) <= _MOST_DATES:
        seen = merged(seen, dates)
    _require_memory(count, len(seen), len(variables))

    recorder = _recorder(problem, variables, seen)
    run = RunContext(problem, None, stream.child("pilot"))
    warn_of_missed_firings(run, recorder.dynamics)
    grid = grid_through(problem, seen, steps) if steps else chosen_grid(run, recorder, count)
    recorded = recorder.sample(grid, stream, count)
    for name, array in zip(variables, recorded, strict=True):
        if not np.isfinite([array.min(), array.max()]).all():
            warnings.append(f"{name} is not finite on some paths")
    warnings += [*problem.timeline.warnings, *run.warnings]
    warnings += cautions(problem, recorder.dynamics.scheme, recorder.dynamics.step)
    if steps and not recorder.dynamics.is_exact and (too_coarse := problem.timeline.stepped_over(grid.times)):
        warnings.append(too_coarse)
    arrays = dict(zip(variables, recorded, strict=True))
    return Paths(title, seen, arrays, recorder.dynamics.scheme.name, grid.steps, tuple(warnings))


def _recorder(problem: Problem, variables: dict[str, Expr], times: Array) -> Recorder:
    scheme = scheme_for_paths(problem)
    dynamics = next(iter(candidates(problem, scheme.name if scheme else None, True, ())))
    return Recorder(problem, dynamics, tuple(variables.values()), times)


def _variables(problem: Problem, request: Request, names: Sequence[str] | None) -> dict[str, Expr]:
    """Returns the states, `stopped`, and the definitions that are functions of the present state."""
    model = problem.model
    known = {x.name: x for x in model.states}
    if model.can_stop:
        known.setdefault("stopped", STOPPED)
    for name in map(bare_name, request.spec.define):
        expr = problem.scope.names[name]
        is_of_state = not has_functional(expr) and not draws_in(expr, drawn=Drawn.PER_FIRING)
        if is_of_state and depends(expr, [*model.states, TIME]):
            known[name] = expr
    if names is not None:
        known = {
            member: known[member] for name in names for member in members_named(normalise(str(name)), known)
        }
        if not known:
            raise ConfigError("no variable is named", "Leave the names out to have every one.")
    inside = guarded(known.values(), model.edges)
    return dict(zip(known, substitute_all(inside, model.truncations), strict=True))


def _cut_at(request: Request, open_ended: Problem, end: float) -> Problem:
    """Returns the problem with a finite horizon, which reaches that time and every date that is listed."""
    return request.problem_of_paths(
        horizon=float(max(end, open_ended.horizon) if open_ended.dates or not end else end)
    )


def _time_by_which_most_stop(
    request: Request, open_ended: Problem, stream: Stream, warnings: list[str]
) -> float:
    end, has_grown = open_ended.horizon, False
    for _ in range(_MOST_QUADRUPLINGS):
        try:
            problem = _cut_at(request, open_ended, end)
        except ConfigError:
            end /= 4  # there are too many dates
            break
        times = np.linspace(0, end, _INTERVALS + 1)
        recorder = _recorder(problem, {"stopped": STOPPED}, times)
        run = RunContext(problem, None, stream.child("end"))
        grid = first_grid(run, recorder)
        shares = recorder.sample(grid, run.stream, _PILOT_PATHS)[0].mean(axis=0)
        if shares[-1] < _STOPPED_SHARE:
            if grid.steps > _MOST_PILOT_STEPS:
                break
            end, has_grown = 4 * end, True
            continue
        reached = times[np.argmax(shares >= _STOPPED_SHARE)]
        if not reached:
            return end
        if has_grown or reached > end / 8:
            return _rounded_up(reached)
        end /= 4
    warnings.append(f"many paths have not stopped by t = {end:.3g}, where the times end")
    return end


def _rounded_up(time: float) -> float:
    """Rounds up to two significant digits."""
    unit = 10.0 ** (math.floor(math.log10(time)) - 1)
    return float(f"{math.ceil(time / unit) * unit:.2g}")


def _whole(given: Any, what: str, most: int = limits.PATHS) -> int:
    if (
        isinstance(given, bool)
        or not isinstance(given, numbers.Real)
        or not 1 <= float(given) <= most
        or given % 1
    ):
        raise ConfigError(f"{what} must be a whole number from 1 to {most:,}, not {repr(given)[:40]}")
    return int(float(given))


def _checked_times(given: Any) -> int | Array:
    if isinstance(given, numbers.Integral):
        return _whole(given, "the number of intervals", limits.STEPS)
    try:
        # NumPy would turn its dates into days since 1970.
        times = np.empty(0) if np.asarray(given).dtype.kind in "Mm" else np.array(given, float)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not 0 < len(times) <= limits.STEPS + 1 or not np.isfinite(times).all():
        raise ConfigError(
            f"the times must be a list of 1 to {limits.STEPS + 1:,} numbers, or a whole number of intervals"
        )
    if times[0] < 0 or (np.diff(times) <= 0).any():
        raise ConfigError("the times must increase, from 0 or later")
    return times


def _require_memory(count: int, times: int, variables: int) -> None:
    """Half of the free memory is left for what is done with the paths."""
    needed, most = 8 * count * times * variables, min(limits.MEMORY_BYTES, free_memory() // 2)
    if needed > most:
        cause = (
            f"{count:,} paths at {times:,} times would need {needed / 2**30:,.1f} GiB of memory, over the "
            f"limit of {most / 2**30:.1f} GiB"
        )
        fitting = most // (8 * times * variables)
        raise ConfigError(cause, f"Ask for at most {fitting:,} paths, or for fewer times or variables.")
