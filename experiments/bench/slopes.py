"""Fitted slopes and warnings on invented studies, whose truth is known. Nothing is simulated or timed."""

import math
from dataclasses import dataclass

import numpy as np

from vrcli.report.alarms import alarms
from vrcli.report.slopes import fit_slopes
from vrcli.report.summary import summarise
from vrcli.study.folder import Record, StoredCell

_STUDIES = 200


@dataclass(frozen=True)
class Design:
    """Each ε is half the one before. A run's RMSE is ε, and its cost is ε^slope unless there is a floor.

    Floors are in units of the coarsest cell's cost. `least_cost` also makes its cells more accurate, as a
    smallest sample does, and `added_cost` does not. `bias` is a share of ε.
    """

    accuracies: int = 4
    repetitions: tuple[int, ...] = (10,)
    slope: float = -2.0
    bias: float = 0.0
    tail_degrees: float = math.inf
    least_cost: float = 0.0
    added_cost: float = 0.0
    has_reference: bool = True


DESIGNS = {
    "4 ε, 10 runs each": Design(),
    "3 ε, 20 runs each": Design(3, (20,)),
    "4 ε, 5 runs each": Design(repetitions=(5,)),
    "6 ε, 100 runs each": Design(6, (100,)),
    "5 ε, from 100 runs down to 5": Design(5, (100, 50, 20, 10, 5)),
    "A slope of −3": Design(5, (20,), slope=-3.0),
    "Half the squared error is bias": Design(bias=math.sqrt(0.5)),
    "Student's errors, 5 degrees": Design(5, (20,), tail_degrees=5),
    "No reference": Design(5, has_reference=False),
    "3 of 7 ε at a smallest sample": Design(7, least_cost=30),
    "7 ε, a fixed cost of 4 coarsest runs": Design(7, added_cost=4),
}


def cells_of(design, random, label="invented"):
    cells = []
    for number in range(design.accuracies):
        epsilon, runs = 2.0**-number, design.repetitions[min(number, len(design.repetitions) - 1)]
        work = max(epsilon**design.slope, design.least_cost)
        rmse = work ** (1 / design.slope)
        noise = random.standard_normal(runs)
        if math.isfinite(degrees := design.tail_degrees):
            noise *= np.sqrt((degrees - 2) / random.chisquare(degrees, runs))
        stderr = rmse * math.sqrt(1 - design.bias**2)
        costs = (work + design.added_cost) * random.lognormal(0, 0.05, runs)
        records = [
            Record(estimator=label, estimate=error, stderr=stderr, cost=round(1e6 * cost), cpu_seconds=cost)
            for error, cost in zip(
                (design.bias * rmse + stderr * noise).tolist(), costs.tolist(), strict=True
            )
        ]
        cells.append(StoredCell(label, "", epsilon, {}, 0.0 if design.has_reference else None, 0.0, records))
    return cells


def fitted(design, studies, seed=0):
    """Returns the share of studies that get a cost slope, the slopes' mean and their intervals' coverage."""
    random = np.random.default_rng(seed)
    slopes = (fit_slopes(summarise(cells_of(design, random)))[0] for _ in range(studies))
    lines = [slope.cost for slope in slopes if slope.cost]
    mean = float(np.mean([line.slope for line in lines]))
    return (
        len(lines) / studies,
        mean,
        float(np.mean([line.low <= design.slope <= line.high for line in lines])),
    )


def alarmed(design, studies, seed=0):
    """Returns the share of studies of five estimators, none of which misses ε, that get a warning."""
    random, found = np.random.default_rng(seed), 0
    for _ in range(studies):
        cells = [cell for number in range(5) for cell in cells_of(design, random, str(number))]
        found += bool(alarms({"": summarise(cells)}, is_smoke=False))
    return found / studies


def measure(page, options):
    studies, rows = 3 if options.tiny else options.seeds or _STUDIES, []
    for name, design in DESIGNS.items():
        given, mean, covered = fitted(design, studies)
        rows.append(
            [
                name,
                f"{design.slope:.0f}",
                f"{mean:.3f}",
                f"{covered:.1%}",
                f"{given:.1%}",
                f"{alarmed(design, studies):.1%}",
            ]
        )
    header = [
        "Design",
        "True slope",
        "Mean fitted",
        "95% intervals that cover",
        "Studies with a slope",
        "False alarms",
    ]
    page.table(
        "Slopes",
        header,
        rows,
        f"{studies} studies of each design. Those for false alarms have five estimators.",
    )
