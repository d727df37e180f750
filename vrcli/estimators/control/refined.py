"""This is the method `refined_cv`, whose fit is in `refined_fit`."""

from vrcli.estimators.control.base import ControlVariate
from vrcli.estimators.control.refined_fit import fit_refined, floats_needed
from vrcli.estimators.registry import register
from vrcli.kernels.streams import Stream
from vrcli.regression.design import Design
from vrcli.regression.noise_terms import count_terms
from vrcli.simulation.dynamics import Dynamics
from vrcli.simulation.sampler import Sampler

_MOST_QUADRATIC_TERMS = 150
"""Beyond this many terms, or 15 Brownian motions, only the linear ones are fitted, to bound the training."""


@register("refined_cv")
class RefinedControlVariate(ControlVariate):
    """The truncated martingale control variate, fitted on its own residual.

    `trcv` regresses f·φ_k, which carries the whole variance of f. This regresses r·φ_k, where r is f less the
    control variate so far and less its projection on the basis, in a few backward sweeps. Each update is
    shrunk by its own standard error, and terms that do not pay for their cost are dropped. A testing step
    costs terms × basis functions at most. Unbiased for the discretised problem, whatever the fit.
    """

    truncated = True
    instead = "refined_cv"

    def highest_order(self, dynamics: Dynamics) -> int | None:
        quadratic_terms = count_terms(dynamics.noise, hermite_degree=2, highest_order=2)
        if self.hermite_degree is None and quadratic_terms > _MOST_QUADRATIC_TERMS:
            return 1
        return super().highest_order(dynamics)

    def training_floats(self, dynamics: Dynamics, steps: int, paths: int, functions: int) -> float:
        stored = len(dynamics.state) + sum(map(len, dynamics.noise_symbols))
        return floats_needed(
            steps=steps,
            paths=paths,
            state_and_noise=stored,
            functions=functions,
            terms=self.count_terms(dynamics),
        )

    def fit(self, design: Design, stream: Stream, paths: int) -> Sampler:
        return fit_refined(design, self.terms(design.chain.dynamics), stream, paths, self.clip)
