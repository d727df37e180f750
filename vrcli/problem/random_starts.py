"""A random start is an initial value that is drawn once for each path.

A random parameter is a state with a random start and no drift or noise.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from vrcli.errors import ConfigError
from vrcli.problem.model import Model
from vrcli.symbolic.algebra import substitute
from vrcli.symbolic.draws import Drawn, at_medians, draws_in
from vrcli.symbolic.functions import ZERO, Expr, Symbol
from vrcli.symbolic.pointwise import Point
from vrcli.symbolic.scope import Entry, Scope

# No Gaussian variable that is drawn lies more than this many standard deviations out.
_REACH = 8.3
# The range of a start is judged on this many corners of its variables' box, and as many points inside.
_PROBES = 256


def as_random(entry: Entry, random_parameters: Mapping[Symbol, Expr]) -> Expr | None:
    """Returns the entry in terms of draws and fixed parameters, or None if it is not random."""
    if isinstance(entry, float | list):
        return None
    written_out = substitute(entry, random_parameters)
    return written_out if draws_in(written_out, drawn=Drawn.PER_PATH) else None


def typical(start: Expr, scope: Scope) -> float:
    """Returns the start with each draw at its median. It stands for the start where one number is needed."""
    medians = dict.fromkeys(draws_in(start, drawn=Drawn.PER_PATH), 0.0)
    with np.errstate(all="ignore"):
        value = float(Point({**scope.values, **medians})(start))
    if np.isfinite(value):
        return value
    # A pole at the median, as in 1/normal(0, 1), has probability 0.
    values = _probed(start, scope, reach=1.0)
    return float(np.median(values)) if np.isfinite(values).all() else scope.value(at_medians(start))


def extremes(start: Expr, scope: Scope) -> tuple[float, float]:
    """Returns about the least and the greatest value that a start can take."""
    values = _probed(start, scope, _REACH)
    return float(np.nanmin(values)), float(np.nanmax(values))


def require_defined(start: Expr, scope: Scope) -> None:
    typical(start, scope)
    if np.isnan(_probed(start, scope, _REACH)).any():
        fix = "Keep what stands under a root or a logarithm positive, for instance with max or exp."
        raise ConfigError("this is not a real number for some values of its random draws", fix)


def _probed(start: Expr, scope: Scope, reach: float) -> np.ndarray:
    gaussians = draws_in(start, drawn=Drawn.PER_PATH)
    inside = np.random.default_rng(0).uniform(-1, 1, (len(gaussians), _PROBES))
    ends = np.tile([-1.0, 1.0], (len(gaussians), 1))
    points = reach * np.hstack([inside, np.sign(inside), ends])
    with np.errstate(all="ignore"):
        return np.atleast_1d(Point({**scope.values, **dict(zip(gaussians, points, strict=True))})(start))


def with_random_starts(model: Model, starts: Mapping[Symbol, Expr]) -> Model:
    """Returns the model with these starts. A symbol that is no state yet becomes a constant one."""
    constants = [x for x in starts if x not in model.states]
    return replace(
        model,
        states=(*model.states, *constants),
        drift=(*model.drift, *(ZERO for _ in constants)),
        diffusion=(*model.diffusion, *((ZERO,) * model.drivers for _ in constants)),
        random_starts=tuple(starts.items()),
    )
