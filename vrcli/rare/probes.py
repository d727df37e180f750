"""Straight lines along the axes of the noise probe for modes that lie elsewhere than where a margin leads.

Subset simulation follows whatever raises a margin first. In X + exp(3Y)/10⁶ > 6 that is X, though Y gets there
more often. A constant drift in Y alone shows it, and the cross-entropy rounds then weigh that mode.
"""

import math

import numpy as np

from vrcli.kernels import LANES, Array
from vrcli.rare.clusters import Clusters, axes, mixture_of
from vrcli.rare.detection import RareEvent
from vrcli.rare.mixture import Mixture
from vrcli.rare.subset import Search

# Each line is sampled at LANES points up to this many standard deviations, beyond which lies 1e-23.
_RADII = np.linspace(0, 10, LANES + 1)[1:]
# A point stands for the half-space behind it, and matters if that carries this share of a value. A line seldom
# meets a mode at its nearest point, so the share is far below any accuracy that is asked for.
_MATTERS = 1e-6
# A mixture covers a point if a path there counts for less than this multiple of the mean.
_COVERED = 100.0
# This many axes are probed at most, and the second number of them start a cluster.
_MOST_AXES, _MOST_FOUND = 64, 8


def uncovered_axes(event: RareEvent, mixture: Mixture, search: Search) -> Clusters:
    """Returns a cluster at the first point of each line at which the event happens and the mixture fails."""
    chain, means = event.chain, np.where(search.means > 0, search.means, math.inf)[:, None]
    directions = axes(chain.layout)[:_MOST_AXES]
    behind = np.array([math.erfc(radius / math.sqrt(2)) / 2 for radius in _RADII])
    centres = [np.empty((0, directions.shape[1]))]
    masses: list[float] = []
    for direction in (*directions, *-directions):
        points = np.outer(_RADII, direction)
        noise = _noise_at(event, points)
        relative = np.nan_to_num(event.deviations(chain(noise)) / means, posinf=0).max(axis=0)
        is_missed = (relative * behind > _MATTERS) & (relative * mixture.likelihood_ratio(noise) > _COVERED)
        if is_missed.any():
            heaviest = np.argmax(np.where(is_missed, relative * behind, 0))
            centres.append(points[heaviest][None])
            masses.append(relative[heaviest] * behind[heaviest])
    kept = np.argsort(masses)[-_MOST_FOUND:]
    return Clusters(np.array(masses)[kept], np.vstack(centres)[kept])


def _noise_at(event: RareEvent, points: Array) -> list[Array]:
    """Returns the noise of a path at each point, with its other variables at their means."""
    layout = event.chain.layout
    noise = [
        np.full((1 if law.is_per_path else len(layout.durations), variables, len(points)), float(law.mean))
        for law, variables in layout.groups
    ]
    lines = mixture_of(layout, np.ones(len(points)), points)
    noise[0] += np.moveaxis(lines.shifts, 0, -1)
    if lines.draw_shifts.size:
        noise[-1] += lines.draw_shifts.T
    return noise
