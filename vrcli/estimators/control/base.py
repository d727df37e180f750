"""The regression control variates share their choice of terms, and their checks on a scheme's noise."""

import math
from typing import Annotated, ClassVar

from pydantic import Field

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.estimators.control.fitted import Fitted
from vrcli.estimators.control.martingale import Controlled
from vrcli.estimators.run import Run
from vrcli.estimators.single_grid import Prepared
from vrcli.problem import Problem
from vrcli.problem.sizes import Number, Size
from vrcli.regression.noise_terms import count_terms, is_discrete, noise_terms
from vrcli.simulation.chain import Chain
from vrcli.simulation.dynamics import Dynamics
from vrcli.symbolic.functions import Expr

USUAL_HERMITE_DEGREE = 2
"""The terms up to this degree are those of order h or larger."""


class ControlVariate(Fitted):
    """It subtracts Σ_j D_{j−1} Σ_k a_jk(X_{j−1}) φ_k(noise_j), whose mean is zero whatever the fitted a."""

    truncated: ClassVar[bool] = False
    """Whether only the terms that are of order h or larger are kept (√h on ±1 increments)."""
    instead: ClassVar[str] = "trcv"
    """The method to use where the terms are too many."""
    enumerates: ClassVar[bool] = False
    """Whether it enumerates the values of a step's noise, and so needs discrete noise."""

    clip: Annotated[Number, Field(gt=0)] | None = None
    """The bound A of the truncation (5.1): on coefficients A√h, on values A."""
    hermite_degree: Annotated[Size, Field(le=20)] | None = None
    """On Gaussian schemes, the highest Hermite polynomial; 2 if left out."""

    @property
    def _degree(self) -> int:
        return self.hermite_degree or USUAL_HERMITE_DEGREE

    def highest_order(self, dynamics: Dynamics) -> int | None:
        """Returns the highest power of √h that a kept term's coefficient has, or None if all are kept.

        Truncation keeps the orders that a single increment's own polynomials reach.
        """
        if not self.truncated:
            return None
        outcomes = dynamics.scheme.law.outcomes
        return len(outcomes) - 1 if outcomes else self._degree

    def terms(self, dynamics: Dynamics) -> tuple[Expr, ...]:
        """Returns the φ_k that the method keeps."""
        return noise_terms(dynamics.noise, self._degree, highest_order=self.highest_order(dynamics))

    def count_terms(self, dynamics: Dynamics) -> int:
        return count_terms(dynamics.noise, self._degree, highest_order=self.highest_order(dynamics))

    def training_floats(self, dynamics: Dynamics, steps: int, paths: int, functions: int) -> float:
        """Counts three copies of each step's normal equations, and a narrow tile of features and targets."""
        return steps * (3.0 * functions + 64) * (functions + self.count_terms(dynamics))

    def check(self, problem: Problem, epsilon: float | None) -> None:
        if not problem.exercise:
            with at("scheme"):
                self._check_noise(self.dynamics(problem))
        super().check(problem, epsilon)

    def _check_noise(self, dynamics: Dynamics) -> None:
        gaussian = dynamics.scheme.law.is_gaussian
        if gaussian and self.enumerates:
            cause = f"{self.method} goes through the values of the noise, and {self.scheme}'s is Gaussian"
            raise ConfigError(cause, "Use weak_euler or weak_taylor2, or the method trcv.")
        if self.enumerates and not is_discrete(dynamics.noise):
            cause = f"{self.method} goes through the values of the noise, and this problem's has too many"
            raise ConfigError(cause, "Use the method trcv.")
        if self.hermite_degree and not gaussian:
            raise ConfigError(
                f"hermite_degree is for Gaussian schemes, and {self.scheme} is not one", "Leave it out."
            )
        if (terms := self.count_terms(dynamics)) > limits.NOISE_TERMS:
            count = f"{terms:,}" if terms < 10**18 else f"about 1e{math.log10(terms):.0f}"
            cause = f"{self.method} needs {count} terms a step here, over the limit of {limits.NOISE_TERMS:,}"
            fewer = "Use `hermite_degree: 1`." if gaussian else "Use weak_euler."
            raise ConfigError(cause, fewer if self.truncated else f"Use the truncated method {self.instead}.")

    def prepare(self, run: Run, chain: Chain) -> Prepared:
        prepared = super().prepare(run, chain)
        if isinstance(prepared.sampler, Controlled):
            prepared.settings["terms"] = len(prepared.sampler.terms)  # a fit may have dropped some
        else:
            prepared.settings["terms"] = self.count_terms(chain.dynamics)
        return prepared
