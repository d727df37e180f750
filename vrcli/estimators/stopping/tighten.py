"""What `auto` does on a problem with `exercise`: an interval for the price whose half-width is about 2ε."""

import contextlib
import math
from dataclasses import replace

from vrcli.errors import ConfigError, RunError
from vrcli.estimators.estimate import Estimate
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.andersen_broadie import AndersenBroadie
from vrcli.estimators.stopping.base import Setting
from vrcli.estimators.stopping.bracket import Bracket
from vrcli.estimators.stopping.gap import fewest_outer
from vrcli.estimators.stopping.policy import Policy, Rollout
from vrcli.estimators.stopping.stepping import with_small_bias
from vrcli.estimators.stopping.training import climb, revealing_paths
from vrcli.simulation.sampling import SAMPLINGS, Sampling
from vrcli.simulation.tally import Tally

# Shares of ε. They keep the upper bound's RMSE near ε, and the half-width near 2ε:
# it is half the gap, the bias and about two standard errors.
_GAP_SHARE, _BIAS_SHARE, _STDERR_SHARE = 0.6, 0.35, 0.65
_SAMPLING_PILOT = 1 << 13
_TAYLOR_MOTIONS = 3


def tighten(run: Run) -> Estimate:
    epsilon, reason = run.accuracy, list[str]()
    method, setting = _discretisation(run, reason)
    for message in method.advice(run.problem):
        run.warn(message)
    trained = climb(
        run.phase("policy"), setting.grid, method.value_basis, setting.outer, _GAP_SHARE * epsilon
    )
    policy, inner = trained.policy, trained.pilot.inner
    ordered = ", with interchangeable states in order," if setting.grid.classes else ""
    reason.append(
        f"A policy fitted on {policy.paths:,} paths and {len(policy.features.functions)} functions{ordered} "
        f"left a duality gap of about {trained.gap:.2g} in a pilot."
    )
    # Sampling error far below the gap would hardly narrow the interval.
    stderr = max(_STDERR_SHARE * epsilon, trained.gap / 16)
    sampling = _sampling(run.phase("sampling"), policy, stderr, reason)
    known = method.described(setting, policy, scheme=method.scheme)
    bracket = Bracket(run, policy, inner, sampling, **known)
    bracket.start(4 * setting.outer, 2 * fewest_outer(policy, setting.outer))
    bracket.narrow(stderr)
    result = bracket.estimate()
    reason.append(
        f"The lower bound is its hedged value on {bracket.lower.paths:,} fresh paths. The upper adds "
        f"its gap, from {bracket.gap.paths:,} outer paths with up to {inner:,} inner paths at a date."
    )
    if (half_width := (result.high - result.low) / 2) > 2.5 * epsilon or result.details["gap"] > 2 * epsilon:
        why = f": {trained.limit}" if trained.limit else ""
        run.warn(
            f"the duality gap of {result.details['gap']:.2g} stops the interval at a half-width of "
            f"{half_width:.2g}, and the estimate is its upper bound{why}. `andersen_broadie` takes a "
            "`value_basis` of your own"
        )
    return replace(result, method=method.method, details={**result.details, "reason": reason})


def _discretisation(run: Run, reason: list[str]) -> tuple[AndersenBroadie, Setting]:
    """The exact scheme if it applies; else the one whose small enough bias costs least."""
    problem, target = run.problem, _BIAS_SHARE * run.accuracy
    method = _if_it_applies(run, "exact") or _with_scheme(run, "euler")
    grid, bias = with_small_bias(run.phase("steps"), method.grid(problem), target)
    may_gain = method.scheme == "euler" and grid.steps > 2 and grid.motions <= _TAYLOR_MOTIONS
    taylor = _if_it_applies(run, "gaussian_taylor2") if may_gain else None
    if taylor and taylor.dynamics(problem).weak_order > grid.dynamics.weak_order:
        with contextlib.suppress(RunError):
            other, other_bias = with_small_bias(run.phase("steps"), taylor.grid(problem), target)
            if other.steps * other.chain.cost_per_step < grid.steps * grid.chain.cost_per_step:
                method, grid, bias = taylor, other, other_bias
    if grid.dynamics.weak_order == math.inf:
        reason.append("The exact scheme applies, and steps from date to date with no bias.")
    else:
        reason.append(
            f"The {method.scheme} scheme with {grid.steps:,} step{'s' * (grid.steps > 1)} between dates is "
            f"the cheapest tried whose bias, about {bias:.2g} by coupled refinements, is small enough."
        )
    return method, Setting(grid, bias, revealing_paths(run, grid))


def _with_scheme(run: Run, scheme: str) -> AndersenBroadie:
    method = AndersenBroadie(scheme=scheme, bridge=run.problem.model.has_extrema)
    method.check(run.problem, run.epsilon)
    return method


def _if_it_applies(run: Run, scheme: str) -> AndersenBroadie | None:
    try:
        return _with_scheme(run, scheme)
    except ConfigError:
        return None


def _sampling(run: Run, policy: Policy, stderr: float, reason: list[str]) -> Sampling:
    """Sobol points, if many paths are needed and a pilot shows them clearly cheaper."""
    plain, sobol = (
        Tally(Rollout(policy, policy.grid), SAMPLINGS[name], run.stream) for name in ("random", "sobol")
    )
    if plain.extend(_SAMPLING_PILOT // 4).variance[0] < 16 * _SAMPLING_PILOT * stderr**2:
        return plain.sampling
    plain_work, sobol_work = (t.extend(_SAMPLING_PILOT).variance[0] * t.cost_per_path for t in (plain, sobol))
    if plain_work < 1.5 * sobol_work:
        return plain.sampling
    reason.append(
        f"Sobol points cut the work of the lower bound {plain_work / sobol_work:.2g}-fold in a pilot."
    )
    return sobol.sampling
