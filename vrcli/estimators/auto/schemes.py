"""The schemes worth a pilot on a problem."""

from vrcli.errors import ConfigError
from vrcli.estimators.run import Run
from vrcli.kernels import LANES
from vrcli.meter import derived
from vrcli.problem import Model, Problem
from vrcli.schemes import SCHEMES
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics, discretise
from vrcli.symbolic.algebra import extent

_MOST_CROSS_TERMS = 40
_LARGEST_COEFFICIENTS = 3000
_PROBE_STEPS, _RARELY = 128, 2e-3


def sound(problem: Problem, scheme: str, bridge: bool = True) -> Dynamics | None:
    try:
        dynamics = discretise(problem.model, SCHEMES[scheme], bridge and SCHEMES[scheme].law == "gaussian")
        dynamics.scheme.check(problem, dynamics.step)
    except ConfigError:
        return None
    return dynamics


def contenders(run: Run) -> tuple[list[str], str]:
    """The schemes to try, the cheapest to derive first, and why the others are out."""
    problem, model = run.problem, run.problem.model
    if sound(problem, "exact"):
        return ["exact"], "The transition law is known, so the states have no discretisation error."
    if _is_large(model):
        return ["euler"], "Steps of higher order would have too many terms."
    if model.nonnegative and _lingers_at_zero(run):
        return ["euler"], "Paths reach zero, where a root in the coefficients rules out Taylor steps."
    if model.nonnegative or not model.has_smooth_coefficients:
        return [
            "euler",
            "milstein",
        ], "A kink or a root at zero in the coefficients rules out second-order steps."
    return ["euler", "gaussian_taylor2"], ""


def _lingers_at_zero(run: Run) -> bool:
    model = run.problem.model
    chain = Chain.uniform(run.problem, discretise(model, SCHEMES["euler"]), _PROBE_STEPS)
    path = chain.record(chain.draw(run.stream.child("zero"), 0, 4 * LANES))
    floored = path[1:, [model.states.index(state) for state in model.nonnegative]]
    return bool((floored <= 0).any(axis=1).mean() > _RARELY)


@derived
def _is_large(model: Model) -> bool:
    entries = [(k, entry) for row in model.diffusion for k, entry in enumerate(row) if entry != 0]
    if sum(extent(x)[0] for x in (*model.drift, *(entry for _, entry in entries))) > _LARGEST_COEFFICIENTS:
        return True
    return sum(len(model.loadings(entry).keys() - {k}) for k, entry in entries) > _MOST_CROSS_TERMS
