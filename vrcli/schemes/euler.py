"""Euler–Maruyama: X + μh + σ√h y. Weak order 1, strong order ½; one evaluation of μ and σ a step.

With y = ±1 it is the weak Euler scheme (Belomestny, Häfner, Nagapetyan and Urusov, eq. 3.2).
"""

from dataclasses import replace

from vrcli.problem import Model
from vrcli.schemes.base import ROOT_STEP, STEP, Scheme, Step, dot, increments
from vrcli.schemes.laws import GAUSSIAN, SIGN, Law


def euler_step(model: Model, law: Law) -> Step:
    noise, driven = increments(model, law)
    scaled = [ROOT_STEP * y for y in driven]
    rows = zip(model.states, model.drift, model.diffusion, strict=True)
    return Step(tuple(x + drift * STEP + dot(row, scaled) for x, drift, row in rows), (noise,))


def fully_truncated(model: Model) -> Model:
    """Returns the model whose coefficients see max(x, 0) for each state listed or implied as nonnegative."""
    floored = replace(model, nonnegative=model.kept_nonnegative).with_coefficients_floored()
    return replace(floored, nonnegative=model.nonnegative)


EULER = Scheme(
    "euler", "Euler–Maruyama on Gaussian increments", GAUSSIAN, 1, euler_step, prepare=fully_truncated
)
WEAK_EULER = Scheme("weak_euler", "Euler on ±1 increments", SIGN, 1, euler_step, prepare=fully_truncated)
