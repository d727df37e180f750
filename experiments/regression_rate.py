"""The regression's matrix products, as a share of this machine's matrix-multiply rate on one core.

A Gram matrix of n functions is credited with n(n + 1)/2 multiply-adds a path, the half that must be computed.
Each is run on the tiles that a fit of eight steps uses. OPENBLAS_CORETYPE, if set, can slow the yardstick.
"""

import os
import time

import numpy as np
from common import Page, parsed, parser
from threadpoolctl import threadpool_info, threadpool_limits

from vrcli.kernels import empty
from vrcli.kernels.products import product
from vrcli.regression.design import MOST_FUSED_COEFFICIENTS
from vrcli.regression.least_squares import NormalEquations, gram
from vrcli.simulation.sampler import tile_width

STEPS = 8
SHAPES = {
    "rcv, one dimension": (5, 2),
    "trcv, five dimensions": (22, 20),
    "rrcv, five dimensions": (57, 1),
    "rcv, five dimensions": (57, 242),
    "a large basis": (252, 20),
}


def rate(work, multiply_adds, seconds):
    """The median of five measurements, in GFLOP/s of CPU time."""
    work()
    rates = []
    for _ in range(5):
        start, calls = time.process_time(), 0
        while (spent := time.process_time() - start) < seconds / 5:
            work()
            calls += 1
        rates.append(2e-9 * multiply_adds * calls / spent)
    return float(np.median(rates))


def measure(functions, targets, seconds):
    """Rates of the Gram matrix, of the whole accumulation, and of any prediction by matrix product."""
    width, random = tile_width(STEPS * (functions + targets) // 4), np.random.default_rng(0)
    features, values = empty(STEPS, functions, width), empty(STEPS, targets, width)
    features[:], values[:] = random.normal(size=features.shape), random.normal(size=values.shape)
    coefficients, equations = random.normal(size=(STEPS, targets, functions)), NormalEquations()
    triangle, moments = features.size * (functions + 1) / 2, features.size * targets
    rates = [
        rate(lambda: gram(features), triangle, seconds),
        rate(lambda: equations.add(features, values), triangle + moments, seconds),
    ]
    if functions * targets > MOST_FUSED_COEFFICIENTS:
        rates.append(rate(lambda: product(coefficients, features, out=values), moments, seconds))
    return rates


def main():
    given = parsed(parser(__doc__))
    seconds, size = (0.02, 256) if given.tiny else (1.0, 1536)
    page, rows = Page(given.out, "regression_rate", "Regression against matrix multiplication"), []
    a, b, out = np.random.default_rng(0).normal(size=(3, size, size))
    with threadpool_limits(1):
        for name, shape in SHAPES.items():
            yardstick = rate(lambda: np.matmul(a, b, out=out), size**3, seconds)
            shares = [own / yardstick for own in measure(*shape, seconds)]
            rows.append([name, *shape, yardstick, *shares, None][:7])
    kernels = {info.get("architecture", info["internal_api"]) for info in threadpool_info()}
    forced = " (forced by OPENBLAS_CORETYPE)" if "OPENBLAS_CORETYPE" in os.environ else ""
    page.table(
        "Share of the matrix-multiply rate",
        ["fit", "functions", "targets", "yardstick, GFLOP/s", "Gram", "Gram and moments", "prediction"],
        rows,
        f"The yardstick is a {size}×{size} product on BLAS's {', '.join(sorted(kernels))} kernels{forced}.",
    )


if __name__ == "__main__":
    main()
