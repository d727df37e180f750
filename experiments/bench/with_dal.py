"""The script engine of dal-python, compiled, on Sobol points with its Brownian bridge."""

import functools
import operator

import dal
import numpy as np

from bench.cases import CASES
from bench.runs import by_blocks

_TODAY = dal.Date_(2025, 1, 1)
dal.EvaluationDate_Set(_TODAY)


_AUTOCALL = {
    0: "alive = 1",
    1: "IF spot() >= 4000 THEN value pays 110 alive = 0 END",
    2: "IF spot() >= 4000 THEN value pays alive * 120 ELSE value pays alive * spot() / 40 END",
}
_AUTOCALL_MODEL = dal.BSModelData_New(3500, 0.3, 0.04, 0)


def _valuation(script, model, **options):
    """Returns paths → the results by name. `script` has a line for each date, in years."""
    product = dal.Product_New([dal.Cell_(_TODAY.AddDays(365 * year)) for year in script], [*script.values()])
    return functools.partial(
        dal.MonteCarlo_Value, product, model, method="sobol", use_bb=True, compiled=True, **options
    )


def _blocks(script, model):
    value = _valuation(script, model)
    return by_blocks(lambda paths: value(paths)["PV"])


def autocall(problem, steps):
    """It steps exactly from date to date, and gives the price alone."""
    return _blocks(_AUTOCALL, _AUTOCALL_MODEL)


def autocall_gradient(problem, width):
    """Its adjoints see each comparison as a ramp of that width in the spot."""
    value = _valuation(_AUTOCALL, _AUTOCALL_MODEL, enable_aad=True, smooth=width)
    names = {"S": "d_spot", "sigma": "d_vol", "r": "d_rate"}
    blocks = by_blocks(lambda paths: np.array(operator.itemgetter(*names.values())(value(paths))))
    return lambda paths, block: dict(zip(names, blocks(paths, block).tolist(), strict=True))


def surface(problem, steps):
    """Its interpolation between spots is not the config's, so it gets the surface at every whole spot."""
    grid = np.genfromtxt(CASES / "events" / "surface.csv", delimiter=",")
    given, times = grid[0, 1:], grid[1:, 0]
    spots = np.arange(given[0], given[-1] + 1)
    vols = np.transpose([np.interp(spots, given, row) for row in grid[1:, 1:]])
    table = dal.LocalVolSurfaceData_New("vol", [*spots], [*times], dal.DoubleMatrix_(vols.tolist()))
    start = dal.BSModelData_New(100, 0.2, 0, 0)
    model = dal.BSLocalVolModelData_New("model", "EQ[S]", "USD", "W", start, table, 1 / steps)
    return _blocks({1: "call pays MAX(spot() - 100, 0)"}, model)
