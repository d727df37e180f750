"""A rare event is sampled by a multilevel sum whose every level is tilted, or is a weighted ensemble.

The bias controller thus sees the event on each grid, and steers as it does for any other problem.
"""

from dataclasses import replace
from typing import Any

from vrcli.adaptation.bias import FEWEST_CORRECTIONS, BiasController
from vrcli.adaptation.context import RunContext
from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.adaptation.multilevel import MultilevelSum
from vrcli.adaptation.sample import Sample
from vrcli.simulation.sampling import Sampling


def multilevel_sample(run: RunContext, hierarchy: GridHierarchy, sampling: Sampling, paths: int) -> Sample:
    """Returns the multilevel sum that meets ε. Each level starts with that many paths."""
    levels = MultilevelSum(BiasController(run, hierarchy, sampling, paths))
    levels.start_at(0, sampling)

    def add_level() -> None:
        levels.add_level()
        if levels.finest - levels.first > FEWEST_CORRECTIONS and not levels.base_pays():
            levels.start_at(levels.first + 1, sampling)

    dynamics = hierarchy.dynamics
    depths = (0, 1) if dynamics.scheme.has_regular_bias else (0,)
    sample = levels.converge(lambda _: depths, add_level)
    settings = {"scheme": dynamics.scheme.name, **sample.settings}
    if dynamics.smoothing:
        settings["smoothing"] = ", ".join(dynamics.smoothing)
    if run.problem.model.has_extrema:
        settings["bridge"] = dynamics.watches_between_steps
    return replace(sample, settings=settings)


def explained(sample: Sample, *reasons: str, **settings: Any) -> Sample:
    """Returns the sample with further settings, and with these reasons before its others."""
    details = {**sample.details, "reason": [*reasons, *sample.details.get("reason", [])]}
    return replace(sample, settings=sample.settings | settings, details=details)
