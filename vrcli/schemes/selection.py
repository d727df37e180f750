"""The structure of a problem's equations says which schemes are worth a pilot. Nothing is simulated here."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import Model, Problem
from vrcli.schemes.baoab import BAOAB
from vrcli.schemes.base import Scheme, Step
from vrcli.schemes.euler import EULER
from vrcli.schemes.exact import EXACT
from vrcli.schemes.exponential import EXPONENTIAL, nonlinear_part
from vrcli.schemes.linearly_implicit import LINEARLY_IMPLICIT
from vrcli.schemes.milstein import MILSTEIN
from vrcli.schemes.moment_matching import QUADRATIC_EXPONENTIAL, SQUARED_GAUSSIAN
from vrcli.schemes.splitting import SPLITTING, has_exact_drift_flow, has_exact_noise_flows
from vrcli.schemes.stiffness import is_stiff
from vrcli.schemes.taylor2 import GAUSSIAN_TAYLOR2
from vrcli.symbolic.algebra import depends, extent

# At most this many schemes come before Euler's, since each costs a pilot.
_MOST_CANDIDATES = 2
# Beyond this many terms L^k σ_l with k ≠ l, or this many nodes in the coefficients, a step of second order
# takes longer to derive and to run than it is likely to save.
_MOST_CROSS_TERMS = 40
_LARGEST_COEFFICIENTS = 3000
# The exponential step holds a full matrix for each half step, so its size grows as the square of this.
_MOST_STIFF_STATES = 40


class Candidate(NamedTuple):
    """This is a scheme that applies to a problem, and a sentence that says why it suits."""

    scheme: Scheme
    reason: str


def candidate_schemes(problem: Problem) -> list[Candidate]:
    """Returns the schemes to try, the most promising first. All of them have Gaussian increments.

    A scheme whose transition is exact comes alone. Otherwise Euler's comes last, as the one that always fits.
    """
    if fitting_step(problem, EXACT):
        return [Candidate(EXACT, "The transition law is known, so the states have no discretisation error.")]
    if _is_large(problem.model):
        return [
            *islice(_for_stiffness(problem), 1),
            Candidate(EULER, "Taylor steps would have too many terms."),
        ]
    if (step := fitting_step(problem, QUADRATIC_EXPONENTIAL)) and step.weak_order == math.inf:
        return [Candidate(QUADRATIC_EXPONENTIAL, "The transition law is known, with its atom at zero.")]
    suited = islice(_suited(problem), _MOST_CANDIDATES)
    return [*suited, Candidate(EULER, "Euler's step is the cheapest, and asks nothing of the coefficients.")]


def fitting_step(problem: Problem, scheme: Scheme) -> Step | None:
    """Returns the scheme's step, or None if it does not apply to the problem."""
    try:
        step = scheme.step(problem.model)
        scheme.check(problem, step)
    except ConfigError:
        return None
    return step


def _suited(problem: Problem) -> Iterator[Candidate]:
    model = problem.model
    if fitting_step(problem, SQUARED_GAUSSIAN):
        yield Candidate(
            SQUARED_GAUSSIAN, "Volatilities and square-root processes have cheap steps on their domains."
        )
    elif fitting_step(problem, QUADRATIC_EXPONENTIAL):
        yield Candidate(
            QUADRATIC_EXPONENTIAL, "Paths can reach a root in the noise, where Euler's step has a large bias."
        )
        return
    if fitting_step(problem, BAOAB):
        yield Candidate(BAOAB, "This is a Langevin system, which a splitting keeps stable over long times.")
        return
    stiff = list(_for_stiffness(problem))
    yield from stiff
    if stiff or not model.has_continuous_coefficients:
        return
    if not model.has_smooth_coefficients:
        if not model.kept_nonnegative and any(
            depends(c, model.states) for row in model.diffusion for c in row
        ):
            yield Candidate(
                MILSTEIN, "A kink rules out second order, but Milstein's step makes levels cheap."
            )
        return
    can_split = has_exact_noise_flows(model) and fitting_step(problem, SPLITTING)
    if can_split and (model.kept_nonnegative or has_exact_drift_flow(model)):
        yield Candidate(
            SPLITTING, "Each noise has an exact flow, so a splitting has second order on the domain."
        )
    # A Taylor step differentiates the coefficients, and at a root their derivatives are infinite.
    if not model.kept_nonnegative:
        yield Candidate(GAUSSIAN_TAYLOR2, "The coefficients are smooth, so the Taylor step has second order.")


def _for_stiffness(problem: Problem) -> Iterator[Candidate]:
    model = problem.model
    if len(model.states) > _MOST_STIFF_STATES or not is_stiff(problem, model.drift):
        return
    rest = [nonlinear_part(drift, model.states) for drift in model.drift]
    if not is_stiff(problem, rest) and fitting_step(problem, EXPONENTIAL):
        yield Candidate(EXPONENTIAL, "The drift is stiff in its linear part, which is integrated exactly.")
    elif model.has_continuous_coefficients and fitting_step(problem, LINEARLY_IMPLICIT):
        yield Candidate(
            LINEARLY_IMPLICIT, "The drift is stiff and nonlinear, so an explicit step must be short."
        )


@derived
def _is_large(model: Model) -> bool:
    entries = [(k, entry) for row in model.diffusion for k, entry in enumerate(row) if entry != 0]
    if sum(extent(x)[0] for x in (*model.drift, *(entry for _, entry in entries))) > _LARGEST_COEFFICIENTS:
        return True
    return sum(len(model.loadings(entry).keys() - {k}) for k, entry in entries) > _MOST_CROSS_TERMS
