"""Multilevel splitting copies the paths that come near a rare event, and divides their weight."""

from typing import Annotated

from pydantic import Field

from vrcli.adaptation.sample import Sample
from vrcli.estimators.rare.base import RareEventMethod
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.problem.sizes import Size
from vrcli.rare.detection import RareEvent


@register("multilevel_splitting")
class MultilevelSplitting(RareEventMethod):
    """Splitting for a rare event: weighted ensembles, resampled by their distance to it.

    E f = E Σ_i w_i f_i, where each bin of that distance is resampled to as many paths as the others and keeps
    its weight (Huber and Kim, 1996). Errors come from independent ensembles. The cost of a relative error
    grows as a power of log(1/probability).
    """

    ensemble: Annotated[Size, Field(ge=256, le=16384)] | None = None
    """The paths in one ensemble; by default 256 for each way in which the event can happen, up to 2,048."""

    def sample_event(self, run: Run, event: RareEvent) -> Sample | None:
        from vrcli.rare.choice import by_splitting_alone
        from vrcli.rare.coverage import covering_search

        event, search = covering_search(run, event)
        return by_splitting_alone(run, event, search, self.ensemble)
