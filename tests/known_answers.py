"""Problems with known answers, from tests/cases, and checks that pool runs over problems and seeds."""

import math
from dataclasses import dataclass

import numpy as np
import yaml
from support import ROOT

from vrcli.config import load_request
from vrcli.estimators import Run
from vrcli.kernels.streams import Stream

CASES = ROOT / "tests" / "cases"


@dataclass
class Outcome:
    """The error of one output in one run, in units of ε, and whether its interval covers."""

    error: float
    covers: bool
    warnings: tuple


def names_in(subject):
    return sorted(f"{subject}/{path.stem}" for path in (CASES / subject).glob("*.yaml"))


def outcomes(name, seeds, method="auto", loosened=1, overrides=()):
    """Runs a case at its own ε, or at a multiple of it."""
    path = CASES / f"{name}.yaml"
    config = yaml.safe_load(path.read_text("utf-8"))
    epsilon, known = loosened * float(config["epsilon"]), config["reference"]
    cell, found = load_request(path, epsilon, method, overrides), []
    for seed in range(seeds):
        result = cell.estimator.execute(Run(cell.problem, epsilon, Stream(f"{name} {seed}")))
        for output, value in (known if isinstance(known, dict) else {result.first_output: known}).items():
            own = result.outputs[output]
            found.append(
                Outcome(
                    (own.estimate - float(value)) / epsilon,
                    own.low <= float(value) <= own.high,
                    result.warnings,
                )
            )
    return found


def assert_promise_kept(found):
    """RMSE ≤ ε and 95% coverage, each to within 2.5 of its standard errors for that many runs."""
    runs = len(found)
    assert math.sqrt(np.mean([each.error**2 for each in found])) < 1 + 2.5 / math.sqrt(2 * runs)
    assert np.mean([each.covers for each in found]) > 0.95 - 2.5 * math.sqrt(0.95 * 0.05 / runs)
