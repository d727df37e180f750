"""Platen's explicit scheme of weak order 2, for one Brownian motion (Kloeden and Platen, eq. 15.1.1).

X + ½(μ + μ̄)h + ¼(σ₊ + 2σ + σ₋)√h y + ¼(σ₊ − σ₋)√h (y² − 1). Here μ̄ is taken at the end of Euler's step,
and σ± at the ends that y = ±1 would give. A step evaluates μ twice and σ three times.

These differences span a whole step, so they feel a kink of σ that derivatives at one point miss. The order is
then 1, as for any scheme, but the bias is far below Milstein's.
"""

from collections.abc import Sequence

from vrcli.errors import ConfigError
from vrcli.problem import TIME, Model
from vrcli.schemes.base import ROOT_STEP, STEP, Scheme, Step, increments
from vrcli.schemes.euler import fully_truncated
from vrcli.schemes.laws import GAUSSIAN, Law
from vrcli.symbolic.algebra import substitute_all
from vrcli.symbolic.functions import ONE, Expr


def runge_kutta_step(model: Model, law: Law) -> Step:
    if model.drivers != 1:
        cause = f"runge_kutta takes one Brownian motion, and the equations have {model.drivers}"
        raise ConfigError(cause, "Use gaussian_taylor2 or euler.")
    noise, (y,) = increments(model, law)
    volatility = [entry for (entry,) in model.diffusion]

    def after_euler(coefficients: Sequence[Expr], increment: Expr) -> Sequence[Expr]:
        rows = zip(model.states, model.drift, volatility, strict=True)
        ends = {x: x + mu * STEP + sigma * ROOT_STEP * increment for x, mu, sigma in rows}
        return substitute_all(coefficients, ends | {TIME: TIME + STEP})

    later, above, below = (
        after_euler(model.drift, y),
        after_euler(volatility, ONE),
        after_euler(volatility, -ONE),
    )
    rows = zip(model.states, model.drift, later, volatility, above, below, strict=True)
    updates = (
        x
        + (mu + mu_later) * STEP / 2
        + ((up + 2 * sigma + down) * y + (up - down) * (y**2 - 1)) * ROOT_STEP / 4
        for x, mu, mu_later, sigma, up, down in rows
    )
    return Step(tuple(updates), (noise,))


RUNGE_KUTTA = Scheme(
    "runge_kutta",
    "Second order without derivatives, for one Brownian motion",
    GAUSSIAN,
    2,
    runge_kutta_step,
    prepare=fully_truncated,
    has_regular_bias=False,
)
