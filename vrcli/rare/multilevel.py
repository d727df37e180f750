"""A rare event is sampled by a multilevel sum whose every level is tilted, or is a weighted ensemble.

The bias controller thus sees the event on each grid, and steers as it does for any other problem.
"""

from dataclasses import replace
from typing import Any

from vrcli.adaptation.bias import BiasController
from vrcli.adaptation.context import RunContext
from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.adaptation.multilevel import MultilevelSum, depths_for
from vrcli.adaptation.sample import Sample
from vrcli.simulation.sampling import Sampling
from vrcli.smoothing import recorded


def multilevel_sample(run: RunContext, hierarchy: GridHierarchy, sampling: Sampling, paths: int) -> Sample:
    """Returns the multilevel sum that meets ε. Each level starts with that many paths."""
    levels = MultilevelSum(BiasController(run, hierarchy, sampling, paths))
    levels.start_at(0, sampling)

    def add_level() -> None:
        levels.add_level()
        levels.drop_costly_base()

    dynamics = hierarchy.dynamics
    sample = levels.converge(lambda _: depths_for(hierarchy), add_level)
    settings = {"scheme": dynamics.scheme.name, **sample.settings, **recorded(dynamics)}
    if run.problem.model.has_extrema:
        settings["bridge"] = dynamics.watches_between_steps
    return replace(sample, settings=settings)


def explained(sample: Sample, *reasons: str, **settings: Any) -> Sample:
    """Returns the sample with further settings, and with these reasons before its others."""
    details = {**sample.details, "reason": [*reasons, *sample.details.get("reason", [])]}
    return replace(sample, settings=sample.settings | settings, details=details)
