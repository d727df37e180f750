"""These checks look for what the spread of a sample of derivatives cannot show, and put it into words."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from vrcli.errors import RunError
from vrcli.kernels import Array
from vrcli.sensitivities.reading import Reading
from vrcli.sensitivities.sample import GradientSample

SIGNIFICANT = 2.5
"""A measured bias is believed if it is this many standard errors from 0."""

# The sample must give each output to this share, or to its ε. With an error of the second figure times that,
# it has all but missed the output.
_RESOLUTION, _UNSEEN = 0.1, 3.5
# Paths that drift apart, as in a chaotic system, have derivatives with no useful variance. The signs are an
# error above the first share of the derivative, above the second multiple of the output's own for the
# input's size, and with over the third share of its square from one scrambling.
_VAGUE, _AMPLIFIED, _DOMINATED = 0.1, 100, 0.4
# A derivative whose bias is still above this share of its size gets a warning.
_UNSETTLED = 0.2


def unresolved(sample: GradientSample, reading: Reading) -> Array:
    """Returns a ratio for each output that is above 1 while the sample does not show the output itself.

    Paths that miss an event miss its derivatives too.
    """
    values, widths = np.array(
        [(each.estimate, each.high - each.low) for each in sample.result.outputs.values()]
    ).T
    distance = abs(reading.estimate[0] - values) - reading.bias[0] - widths
    allowed = np.maximum(_RESOLUTION * abs(values), np.maximum(widths, sample.tolerances))
    ratio: Array = np.maximum(reading.stderr[0], distance / SIGNIFICANT) / allowed
    return ratio


def unstable_inputs(sample: GradientSample, reading: Reading) -> set[str]:
    """Returns the pathwise inputs to which single paths are so sensitive that a difference does better."""
    stderr = reading.stderr
    is_unstable = (
        (stderr > _VAGUE * reading.sizes)
        & (stderr * reading.scales[:, None] > _AMPLIFIED * stderr[0])
        & (reading.largest_share > _DOMINATED)
    )
    found = itertools.compress(sample.recipe.derivatives, is_unstable.any(axis=1))
    return {each[0] for each in found if len(each) == 1} & sample.recipe.pathwise


def warnings(sample: GradientSample, reading: Reading) -> Iterator[str]:
    """Raises RunError if the sample has not seen what an output rests on."""
    names, ratios = sample.run.outputs.names, unresolved(sample, reading)
    if (
        unseen := _listed(itertools.compress(names, ratios > _UNSEEN))
    ) and not sample.discretisation.is_fixed:
        raise RunError(
            f"the derivatives of {unseen} cannot be sampled: {sample.terms[0].paths:,} paths have missed "
            "most of what it rests on. Leave out `wrt`, or take differences of a plan's runs."
        )
    if vague := _listed(itertools.compress(names, ratios > 1)):
        yield f"few paths show what {vague} rests on, so the intervals of its derivatives may be too narrow"
    size = np.maximum(_UNSETTLED * reading.sizes, sample.tolerances / reading.scales[:, None])
    is_unsettled = np.asarray((reading.bias > np.maximum(size, 2 * SIGNIFICANT * reading.stderr)).any(axis=1))
    derivatives = itertools.compress(sample.recipe.derivatives[1:], is_unsettled[1:])
    if unsettled := _listed(map(",".join, derivatives)):
        yield (
            f"shorter steps have not settled the derivative in {unsettled}: it may not exist, and its "
            "bias may be larger than estimated"
        )
    if sample.is_cut_short:
        yield "the time limit has ended the sampling of the derivatives early"


def reason(sample: GradientSample) -> str:
    """Returns a sentence on how the derivatives were found."""
    recipe, steps = sample.recipe, [term.finest.steps for term in sample.terms]
    how = ["pathwise"] if recipe.pathwise else []
    if recipe.stencils:
        how.append(f"differences on common noise in {_listed(recipe.stencils)}")
    kinds = " and ".join(sample.discretisation.dynamics.smoothing)
    grids = f"{steps[0]:,} to {steps[-1]:,} steps" if len(steps) > 1 else "one grid"
    return (
        f"The derivatives are {', or '.join(how)}{f', after {kinds}' if kinds else ''}. "
        f"They have {sample.terms[0].paths:,} Sobol points of their own, on {grids}."
    )


def _listed(names: Iterable[str]) -> str:
    first = list(itertools.islice(names, 7))
    return ", ".join([*first[:6], "…"] if len(first) > 6 else first)
