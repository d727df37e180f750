"""The structure of a problem's equations says which schemes are worth a pilot. Nothing is simulated here."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import Model, Problem
from vrcli.problem.implied_edges import over_time
from vrcli.schemes.baoab import BAOAB
from vrcli.schemes.base import STEP, Scheme, Step
from vrcli.schemes.euler import EULER
from vrcli.schemes.exact import EXACT
from vrcli.schemes.exponential import EXPONENTIAL, nonlinear_part
from vrcli.schemes.langevin import has_velocity
from vrcli.schemes.linearly_implicit import LINEARLY_IMPLICIT
from vrcli.schemes.milstein import MILSTEIN
from vrcli.schemes.moment_matching import NONCENTRAL_CHI_SQUARED, QUADRATIC_EXPONENTIAL, SQUARED_GAUSSIAN
from vrcli.schemes.quasi_symplectic import QUASI_SYMPLECTIC
from vrcli.schemes.roles import roles_of
from vrcli.schemes.runge_kutta import RUNGE_KUTTA
from vrcli.schemes.shifting import from_edges
from vrcli.schemes.splitting import SPLITTING, has_exact_drift_flow, has_exact_noise_flows
from vrcli.schemes.stiffness import has_steep_noise, stiffness
from vrcli.schemes.taylor2 import GAUSSIAN_TAYLOR2
from vrcli.symbolic import functions as fn
from vrcli.symbolic.algebra import contains, depends, extent, substitute
from vrcli.symbolic.functions import Symbol

# At most this many schemes come before Euler's, since each costs a pilot.
_MOST_CANDIDATES = 3
# Beyond this many terms L^k σ_l with k ≠ l, or this many nodes in the coefficients, a step of second order
# takes longer to derive and to run than it is likely to save.
_MOST_CROSS_TERMS = 40
_LARGEST_COEFFICIENTS = 3000
# The exponential step holds a full matrix for each half step, so its size grows as the square of this.
_MOST_STIFF_STATES = 40
# From the first stiffness on, stability may ask for more steps than accuracy does. From the second it surely
# does, and no explicit step of second order is worth a pilot.
_STIFF, _VERY_STIFF = 32, 512
# Below this ratio 2a/s² of inflow to variance, paths linger at a root and no squared Gaussian step exists.
_LINGERING = 0.5
# Below this ratio, a step that matches two moments misplaces the 1% quantile on the usual grids of paths.
_SEEN_IN_PATHS = 2


class Candidate(NamedTuple):
    """This is a scheme that applies to a problem, and a sentence that says why it suits."""

    scheme: Scheme
    reason: str


def candidate_schemes(problem: Problem) -> list[Candidate]:
    """Returns the schemes to try, the most promising first.

    A scheme whose transition is exact comes alone. Otherwise Euler's comes last, as the one that always fits.
    """
    if fitting_step(problem, EXACT):
        return [Candidate(EXACT, "The transition law is known, so the states have no discretisation error.")]
    if _needs_exact_law(problem):
        reason = "A level is watched close to a root of the noise, where only the exact law is near enough."
        return [Candidate(NONCENTRAL_CHI_SQUARED, reason)]
    if _is_large(problem.model):
        euler = Candidate(EULER, "Taylor steps would have too many terms.")
        return [*_for_stiffness(problem), euler]
    euler = Candidate(EULER, "Euler's step is the cheapest, and asks nothing of the coefficients.")
    if step := _step_near_roots(problem):
        if step.weak_order == math.inf and not any(each.watched != 0 for each in problem.model.path_states):
            return [
                Candidate(NONCENTRAL_CHI_SQUARED, "The transition law is known, with its mass near zero.")
            ]
        reason = "Paths linger at a root of the noise, and two moments do not give the mass there."
        return [Candidate(NONCENTRAL_CHI_SQUARED, reason), euler]
    return [*islice(_suited(problem), _MOST_CANDIDATES), euler]


def fitting_step(problem: Problem, scheme: Scheme) -> Step | None:
    """Returns the scheme's step, or None unless it suits the problem and values near it."""
    try:
        step = scheme.step(problem.model)
        scheme.check(problem, step)
    except ConfigError:
        return None
    if step.differentiates_noise and has_steep_noise(problem):
        return None
    return None if any(condition.is_borderline(problem) for condition in step.conditions) else step


def scheme_for_paths(problem: Problem) -> Scheme | None:
    """Returns the χ² scheme if paths come near a root, so that their quantiles show the law there."""
    step = _chi_squared_step(problem)
    if step and (step.weak_order == math.inf or min(_inflows(problem, step).values()) < _SEEN_IN_PATHS):
        return NONCENTRAL_CHI_SQUARED if fitting_step(problem, NONCENTRAL_CHI_SQUARED) else None
    return None


def _chi_squared_step(problem: Problem) -> Step | None:
    """Returns the step unchecked, since checking it imports SciPy, which takes longer than most runs."""
    try:
        return NONCENTRAL_CHI_SQUARED.step(problem.model)
    except ConfigError:
        return None


def _inflows(problem: Problem, step: Step) -> dict[Symbol, float]:
    """Returns the least ratio 2a/s² of each state's roots. One that varies in time counts as its largest."""
    least: dict[Symbol, float] = {}
    for x, inflow in step.inflows:
        ratio = max(over_time(substitute(inflow, {STEP: fn.ZERO}), problem.start))
        least[x] = min(ratio, least.get(x, math.inf))
    return least


def _step_near_roots(problem: Problem) -> Step | None:
    """Returns the χ² step if it should repay its cost: where a root absorbs, or its mass is seen.

    That is by a jump in the payoff, or by a pole of the state. The law must then be exact, or the bias
    stays level over several grids, whose corrections are too noisy to show it.
    """
    roles = roles_of(from_edges(problem.model))
    volatilities, proportional = (
        roles.volatilities,
        {each.state for each in roles.assets if each.exponent == 1},
    )
    if problem.model.driven <= volatilities | proportional or not (step := _chi_squared_step(problem)):
        return None
    least = min((f for x, f in _inflows(problem, step).items() if x not in volatilities), default=math.inf)
    is_seen = step.has_pole or (least < _LINGERING and problem.model.has_jump_in_payoff)
    if least == 0 or (is_seen and step.weak_order == math.inf):
        return fitting_step(problem, NONCENTRAL_CHI_SQUARED)
    return None


def _needs_exact_law(problem: Problem) -> bool:
    """Returns whether only the χ² step gives the chance of getting to a level that is watched."""
    states = {each.edge.state for each in problem.model.approaches if each.exact_law}
    step = fitting_step(problem, NONCENTRAL_CHI_SQUARED) if states else None
    return bool(step and states & step.exact_law_states)


def _suited(problem: Problem) -> Iterator[Candidate]:
    if step := fitting_step(problem, SQUARED_GAUSSIAN):
        reason = "Volatilities and square-root processes have cheap steps on their own domains."
        yield Candidate(SQUARED_GAUSSIAN, reason)
        if step.weak_order == SQUARED_GAUSSIAN.weak_order:
            return
    elif fitting_step(problem, QUADRATIC_EXPONENTIAL):
        reason = "Paths can reach a root in the noise, where Euler's step has a large bias."
        yield Candidate(QUADRATIC_EXPONENTIAL, reason)
        return
    if fitting_step(problem, BAOAB) and has_velocity(problem.model):
        yield Candidate(BAOAB, "This is a Langevin system, which a splitting keeps stable over long times.")
        if problem.model.has_smooth_payoff and fitting_step(problem, QUASI_SYMPLECTIC):
            yield Candidate(
                QUASI_SYMPLECTIC, "This is a Langevin system, and three-point increments are cheap to draw."
            )
        return
    stable = list(_for_stiffness(problem))
    if stable and stiffness(problem, problem.model.drift) >= _VERY_STIFF:
        yield from stable
        return
    # A splitting into exact flows is stable as well, and cheaper than solving.
    explicit = list(_explicit(problem))
    if explicit and explicit[0].scheme is SPLITTING:
        yield explicit.pop(0)
    yield from (*stable, *explicit)


def _for_stiffness(problem: Problem) -> Iterator[Candidate]:
    model = problem.model
    if len(model.states) > _MOST_STIFF_STATES or stiffness(problem, model.drift) < _STIFF:
        return
    rest = [nonlinear_part(drift, model.states) for drift in model.drift]
    if stiffness(problem, rest) < _STIFF and fitting_step(problem, EXPONENTIAL):
        yield Candidate(EXPONENTIAL, "The drift is stiff in its linear part, which is integrated exactly.")
    elif model.has_continuous_coefficients and fitting_step(problem, LINEARLY_IMPLICIT):
        reason = "The drift is stiff and nonlinear, so an explicit step would have to be short."
        yield Candidate(LINEARLY_IMPLICIT, reason)


def _explicit(problem: Problem) -> Iterator[Candidate]:
    """Yields the explicit schemes that suit the coefficients.

    Steps that differentiate the coefficients are left out at a root, where the derivatives are infinite.
    """
    model = problem.model
    noise = sp.Tuple(*(entry for row in model.diffusion for entry in row))
    if has_steep_noise(problem):
        if (
            model.has_continuous_coefficients
            and not model.bounded_states
            and fitting_step(problem, RUNGE_KUTTA)
        ):
            yield Candidate(RUNGE_KUTTA, "The noise is steep, which differences see and derivatives miss.")
    elif model.has_smooth_coefficients:
        suits_the_drift = model.bounded_states or has_exact_drift_flow(model)
        has_exact_flows = suits_the_drift and has_exact_noise_flows(model)
        if has_exact_flows and fitting_step(problem, SPLITTING):
            yield Candidate(SPLITTING, "Each noise has an exact flow, so a splitting stays on the domain.")
        if not model.bounded_states:
            yield Candidate(GAUSSIAN_TAYLOR2, "The coefficients are smooth, so the Taylor step has order 2.")
            if depends(noise, model.states) and not has_exact_flows and fitting_step(problem, SPLITTING):
                yield Candidate(
                    SPLITTING, "The noise depends smoothly on the state, and a splitting follows it."
                )
    elif model.has_continuous_coefficients and not model.bounded_states:
        if not depends(noise, model.states) or contains(noise, (fn.sqrt, fn.power), model.states):
            return
        if fitting_step(problem, RUNGE_KUTTA):
            yield Candidate(RUNGE_KUTTA, "There is a kink, which differences see and derivatives miss.")
        else:
            yield Candidate(
                MILSTEIN, "A kink rules out second order, but Milstein's step makes levels cheap."
            )


@derived
def _is_large(model: Model) -> bool:
    entries = [(k, entry) for row in model.diffusion for k, entry in enumerate(row) if entry != 0]
    if sum(extent(x)[0] for x in (*model.drift, *(entry for _, entry in entries))) > _LARGEST_COEFFICIENTS:
        return True
    return sum(len(model.loadings(entry).keys() - {k}) for k, entry in entries) > _MOST_CROSS_TERMS
