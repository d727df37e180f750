"""With `exercise`, `auto` gives an interval for the price whose half-width is about 2ε.

It takes the scheme whose small enough bias costs least, and fits ever larger policies until the duality gap
is small. The policy's value is the lower bound, and its gap is added for the upper (Andersen and Broadie).
"""

from dataclasses import replace
from typing import NamedTuple

from vrcli.adaptation.context import FEWEST_PATHS
from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.growth import Term
from vrcli.adaptation.race import Race
from vrcli.adaptation.sample import Sample
from vrcli.errors import ConfigError, RunError
from vrcli.estimators.auto.candidates import Candidates
from vrcli.estimators.auto.explanation import counted
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.andersen_broadie import AndersenBroadie
from vrcli.estimators.stopping.base import Setting
from vrcli.estimators.stopping.bracket import Bracket
from vrcli.estimators.stopping.gap import fewest_outer
from vrcli.estimators.stopping.plan import PolicyPlan
from vrcli.estimators.stopping.policy import Policy, Rollout
from vrcli.estimators.stopping.stepping import with_small_bias
from vrcli.estimators.stopping.training import first_outer_paths, train_to_gap
from vrcli.simulation.sampling import SAMPLINGS, Sampling

# These shares of ε keep the upper bound's RMSE near ε. They keep the interval's half-width, which is
# gap/2 + bias + about two standard errors, near 2ε.
_GAP_SHARE, _BIAS_SHARE, _STDERR_SHARE = 0.6, 0.35, 0.65
# A standard error below this share of the gap would narrow the interval by less than a fifth.
_USEFUL_SHARE_OF_GAP = 1 / 16
# A half-width or a gap above these multiples of ε has missed the aim by more than sampling noise.
_WIDEST_HALF_WIDTH, _WIDEST_GAP = 2.5, 2.0
# Sobol points get a trial on this many paths.
_TRIAL_PATHS = 1 << 13
# The trial is held only if the lower bound needs at least this many random paths.
_WORTH_RACING = 16 * _TRIAL_PATHS
# No scheme can beat one that needs no more steps between dates than this, as a better step costs more.
_FEW_STEPS = 2


def bracket_price(run: Run, schemes: Candidates, sampling: Sampling | None) -> Estimate:
    """Returns the bounds, with the lower one on the sampling that the user has required, if any."""
    return _bracketed(run, schemes, sampling).estimate


def plan_price(run: Run, schemes: Candidates, sampling: Sampling | None) -> PolicyPlan:
    """Returns the plan that repeats both bounds with the same policy."""
    result, bracket, setting = _bracketed(run, schemes, sampling)
    sample = Sample(
        (Term(bracket.lower),),
        bias=setting.bias,
        settings={**result.settings, "outer_paths": bracket.gap.paths},
        details={"reason": result.details["reason"]},
        warnings=tuple(run.warnings),
        evidence=setting.evidence,
    )
    return PolicyPlan(run, sample, gap=bracket.gap)


class _Bracketed(NamedTuple):
    estimate: Estimate
    bracket: Bracket
    setting: Setting


def _bracketed(run: Run, schemes: Candidates, sampling: Sampling | None) -> _Bracketed:
    method, setting = _cheapest_discretisation(run, schemes)
    for message in method.advice(run.problem):
        run.warn(message)
    trained = train_to_gap(run.phase("policy"), setting.grid, method.value_basis, setting.outer, _GAP_SHARE)
    policy, inner = trained.policy, trained.pilot.inner
    ordered = ", with interchangeable states in order," if setting.grid.classes else ""
    reasons = [
        _about_the_scheme(method, setting),
        f"A policy fitted on {policy.paths:,} paths and {len(policy.features.functions)} functions{ordered} "
        f"left a duality gap of about {trained.gap:.2g} in a pilot.",
    ]

    def stderr() -> float:
        return max(_STDERR_SHARE * run.accuracy, _USEFUL_SHARE_OF_GAP * trained.gap)

    sampling = sampling or _raced_sampling(run.phase("sampling"), policy, stderr(), reasons)
    bracket = Bracket(
        run, policy, inner, sampling, **method.described(run, setting, policy, scheme=method.scheme)
    )
    bracket.start(setting.lower_paths, gap_paths=2 * fewest_outer(policy, setting.outer))
    bracket.narrow(stderr)
    result = bracket.estimate()
    reasons.append(
        f"The lower bound is its value on {bracket.lower.paths:,} fresh paths. The upper adds its gap, "
        f"from {bracket.gap.paths:,} outer paths with up to {inner:,} inner paths at a date."
    )
    half_width, gap = (result.high - result.low) / 2, result.details["gap"]
    if half_width > _WIDEST_HALF_WIDTH * run.accuracy or gap > _WIDEST_GAP * run.accuracy:
        why = f": {trained.limit}" if trained.limit else ""
        run.warn(
            f"the duality gap of {gap:.2g} stops the interval at a half-width of {half_width:.2g}, and the "
            f"estimate is its upper bound{why}. `andersen_broadie` takes a `value_basis` of your own"
        )
    result = replace(result, method=method.method, details={**result.details, "reason": reasons})
    return _Bracketed(result, bracket, setting)


def _cheapest_discretisation(run: Run, schemes: Candidates) -> tuple[AndersenBroadie, Setting]:
    """Returns the method on the scheme that makes the bias small enough in the fewest operations."""
    tried: list[tuple[AndersenBroadie, Setting]] = []
    failures: list[ConfigError | RunError] = []
    for dynamics in schemes:
        method = AndersenBroadie(
            scheme=dynamics.scheme.name, bridge=schemes.bridge and dynamics.scheme.law.is_gaussian
        )
        try:
            method.check(run.problem, run.epsilon)
            grid, bias, evidence = with_small_bias(run.phase("steps"), method.grid(run.problem), _BIAS_SHARE)
        except (ConfigError, RunError) as error:
            failures.append(error)
            continue
        tried.append((method, Setting(grid, bias, first_outer_paths(run, grid), evidence)))
        if grid.steps <= _FEW_STEPS:
            break
    if not tried:
        raise failures[0]

    def cost(attempt: tuple[AndersenBroadie, Setting]) -> float:
        _, setting = attempt
        return setting.grid.steps * setting.grid.chain.cost_per_step

    return min(tried, key=cost)


def _about_the_scheme(method: AndersenBroadie, setting: Setting) -> str:
    if setting.grid.dynamics.is_exact:
        return "The exact scheme applies, and steps from date to date with no bias."
    return (
        f"The {method.scheme} scheme with {counted(setting.grid.steps, 'step')} between dates is the "
        f"cheapest tried whose bias, about {setting.bias:.2g} by coupled refinements, is small enough."
    )


def _raced_sampling(run: Run, policy: Policy, stderr: float, reasons: list[str]) -> Sampling:
    """Returns Sobol points if many paths are needed and a race shows them to be cheaper."""
    race: Race[Sampling] = Race(run, FEWEST_PATHS)
    rollout, random, sobol = Rollout(policy, policy.grid), SAMPLINGS["random"], SAMPLINGS["sobol"]
    plain = race.enter("random", rollout, random, random)
    if run.read(plain.tally).variance[0] < _WORTH_RACING * stderr**2:
        return random
    race.paths = _TRIAL_PATHS
    challenger = race.enter("sobol", rollout, sobol, sobol)
    gain = race.forecast(plain) / race.forecast(challenger)
    if race.best is challenger and gain > 1:
        reasons.append(f"Sobol points cut the work of the lower bound {gain:.2g}-fold in a pilot.")
    return race.best.choice
