"""Importance sampling gives the noise a drift toward a rare event, and weighs each path to make up for it."""

from vrcli.adaptation.sample import Sample
from vrcli.estimators.base import SamplingName
from vrcli.estimators.rare.base import RareEventMethod
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.rare.detection import RareEvent
from vrcli.simulation.sampling import SAMPLINGS, Sampling


@register("importance_sampling")
class ImportanceSampling(RareEventMethod):
    """Importance sampling of a rare event, under a mixture of drifts fitted by cross-entropy.

    E f(y) = E[f(y + θ_K)/Σ_k a_k exp(θ_k·(y + θ_K) − |θ_k|²/2)], where drift K is picked with probability a_K
    (Rubinstein and Kroese, 2004; Owen and Zhou, 2000). The cost of a relative error hardly grows as the event
    gets rarer. A mixture that fails its check gives way to multilevel splitting.
    """

    sampling: SamplingName = "sobol"

    def plain_sampling(self) -> Sampling:
        return SAMPLINGS[self.sampling]

    def sample_event(self, run: Run, event: RareEvent) -> Sample | None:
        from vrcli.rare.choice import by_either_method

        return by_either_method(run, event, None, self.plain_sampling())
