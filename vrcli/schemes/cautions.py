"""These are the biases of a step that no comparison of grids can show, so that they are told in advance."""

from collections.abc import Iterator

from vrcli.errors import ConfigError
from vrcli.meter import derived
from vrcli.problem import Problem
from vrcli.problem.edges import ExactLaw
from vrcli.problem.feller import unhandled_levels
from vrcli.schemes.base import Scheme, Step
from vrcli.schemes.moment_matching import NONCENTRAL_CHI_SQUARED
from vrcli.schemes.selection import fitting_step
from vrcli.schemes.stiffness import has_steep_noise
from vrcli.symbolic.printing import show


@derived
def cautions(problem: Problem, scheme: Scheme, step: Step) -> tuple[str, ...]:
    """Returns the warnings that this step of the scheme is owed on the problem."""
    messages = [f"{cause}. {fix[:-1]}" for cause, fix in _slow_edges(problem, scheme, step, ExactLaw.ADVISED)]
    for watched in dict.fromkeys(unhandled_levels(problem.model, problem.start)):
        messages.append(
            f"the noise of {show(watched)[:60]} vanishes at or near the level at which it is watched, so the "
            "chance of getting there may have a bias that falls too slowly to be measured. If you can, watch "
            "a state with an equation of its own"
        )
    if step.differentiates_noise and has_steep_noise(problem):
        messages.append(
            f"the noise is steep in the state, and {scheme.name} uses its derivatives, so all the grids that "
            "can be afforded may share a bias. Use euler"
        )
    return tuple(messages)


def require_measurable_bias(problem: Problem, scheme: Scheme, step: Step) -> None:
    """Refuses a step whose grids would be refined for ever in search of ε."""
    for cause, fix in _slow_edges(problem, scheme, step, ExactLaw.NEEDED):
        raise ConfigError(cause, f"{fix} `smc` with `steps` gives the value on one grid.")


def _slow_edges(problem: Problem, scheme: Scheme, step: Step, need: ExactLaw) -> Iterator[tuple[str, str]]:
    """Yields a cause and a fix for each edge that has at least this need of a law which the step lacks."""
    for approach in problem.model.approaches:
        edge = approach.edge
        if approach.exact_law >= need and edge.state not in step.exact_law_states:
            exact = fitting_step(problem, NONCENTRAL_CHI_SQUARED)
            has_law = exact and edge.state in exact.exact_law_states
            cause = (
                f"{edge.state} is watched at or near {show(edge.level)}, a boundary where its noise vanishes "
                f"or its drift has a pole, and under {scheme.name} the chance of touching it has a bias that "
                "falls too slowly to be measured"
            )
            fix = f"Use the scheme {NONCENTRAL_CHI_SQUARED.name}."
            yield cause, fix if has_law else "No scheme has the exact law of these equations there."
