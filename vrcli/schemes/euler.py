"""Euler–Maruyama: X + μh + σ√h y. Weak order 1, strong order ½; one evaluation of μ and σ a step.

With y = ±1 it is the weak Euler scheme (Belomestny, Häfner, Nagapetyan and Urusov, eq. 3.2).
"""

from vrcli.problem import Model
from vrcli.problem.edges import guarded
from vrcli.schemes.base import ROOT_STEP, STEP, Scheme, Step, dot, increments
from vrcli.schemes.laws import GAUSSIAN, SIGN, Law
from vrcli.symbolic.algebra import substitute_all


def euler_step(model: Model, law: Law) -> Step:
    noise, driven = increments(model, law)
    scaled = [ROOT_STEP * y for y in driven]
    rows = zip(model.states, model.drift, model.diffusion, strict=True)
    return Step(tuple(x + drift * STEP + dot(row, scaled) for x, drift, row in rows), (noise,))


def fully_truncated(model: Model) -> Model:
    """Returns the model whose coefficients see each state at the nearest point of its domain."""
    # A truncation that is there already stays single.
    inside = model.truncations | {value: value for value in model.truncations.values()}
    return model.with_coefficients(lambda row: substitute_all(guarded(row, model.edges), inside))


EULER = Scheme(
    "euler", "Euler–Maruyama on Gaussian increments", GAUSSIAN, 1, euler_step, prepare=fully_truncated
)
WEAK_EULER = Scheme("weak_euler", "Euler on ±1 increments", SIGN, 1, euler_step, prepare=fully_truncated)
