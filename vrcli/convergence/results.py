"""These are the orders that a scheme's levels show, and the warnings that they call for."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from vrcli.convergence.levels import Level
from vrcli.convergence.orders import Measured, Order, fitted_order
from vrcli.convergence.weak_order import weak_order
from vrcli.simulation.dynamics import Dynamics

# Above this kurtosis a few paths carry a correction's variance. Giles (2015) warns at the same figure.
_HIGH_KURTOSIS = 100
# Two limits differ if their gap is over this many standard errors, beyond any bias that is left.
_CLEAR_GAP = 5
# At an order of ½ the bias is 2.4 times the last correction.
_BIAS_OVER_CORRECTION = 3
# A measured order contradicts the declared one if its whole interval is this much lower.
_CLEARLY_LOWER = 0.15


@dataclass(frozen=True)
class SchemeResult:
    """`weak`, `variance` and `cost_rate` are Giles's α, β and γ. Theory gives the weak order `expected`."""

    name: str
    expected: float
    levels: Sequence[Level]
    weak: Order
    strong: Order
    variance: Order

    @classmethod
    def of(cls, dynamics: Dynamics, expected: float, levels: Sequence[Level]) -> "SchemeResult":
        weak = weak_order([level.correction for level in levels[1:]])
        strong = fitted_order([level.distance for level in levels if level.distance])
        variance = fitted_order([_variance_of(level) for level in levels[1:]])
        if expected == math.inf and weak.order is None:
            weak = Order(note="the scheme has no bias here")
        pathless = ""
        if not dynamics.scheme.law.is_gaussian and dynamics.model.noises:
            pathless = "discrete increments do not follow a Brownian path"
        elif (
            dynamics.step.weak_order or dynamics.scheme.weak_order
        ) == math.inf and strong.order is not None:
            pathless = "the scheme draws from the exact law, and grids share its noise only in part"
        if pathless:
            strong, levels = Order(note=pathless), [replace(level, distance=None) for level in levels]
        return cls(dynamics.scheme.name, expected, levels, weak, strong, variance)

    @property
    def cost_rate(self) -> float:
        return math.log2(self.levels[-1].cost / self.levels[-2].cost)

    @property
    def limit(self) -> Measured:
        """The finest level's value as the sum of the corrections, with the error of that sum."""
        corrections = [level.correction for level in self.levels]
        return Measured(sum(each.mean for each in corrections), math.hypot(*(e.stderr for e in corrections)))

    def warnings(self) -> Iterator[str]:
        if self.weak.high is not None and self.weak.high < self.expected - _CLEARLY_LOWER:
            declared = "no bias" if self.expected == math.inf else f"order {self.expected:g}"
            yield f"{self.name} shows a weak order of {self.weak.order:.2f}, where it declares {declared}"
        if failed := [str(k) for k, level in enumerate(self.levels) if (level.consistency or 0) > 1]:
            yield (
                f"{self.name} fails the consistency check on level {', '.join(failed)}: the coupling changes "
                "a grid's law, or the tails are too heavy for this many paths"
            )
        if (kurtosis := self.levels[-1].kurtosis or 0) > _HIGH_KURTOSIS:
            yield (
                f"the finest correction of {self.name} has a kurtosis of {kurtosis:,.0f}: a few paths carry "
                "its variance, which is poorly known"
            )

    def as_dict(self) -> dict[str, Any]:
        return {
            "weak": asdict(self.weak) | {"expected": self.expected if self.expected < math.inf else None},
            "strong": asdict(self.strong),
            "variance": asdict(self.variance),
            "cost": {"order": self.cost_rate},
            "levels": [level_as_dict(number, level) for number, level in enumerate(self.levels)],
        }


@dataclass(frozen=True)
class Convergence:
    """These are the schemes' results for the output of that name. `notes` are the config's own warnings."""

    output: str
    schemes: Sequence[SchemeResult]
    notes: Sequence[str]

    @property
    def warnings(self) -> list[str]:
        own = (message for scheme in self.schemes for message in scheme.warnings())
        return [*self.notes, *own, *self._disagreements()]

    def _disagreements(self) -> Iterator[str]:
        """Differences between grids cannot show that a scheme tends to the wrong limit, but a rival can."""
        for one, other in itertools.combinations(self.schemes, 2):
            lasts = (each.levels[-1].correction for each in (one, other))
            bias = _BIAS_OVER_CORRECTION * sum(abs(last.mean) + last.stderr for last in lasts)
            noise = _CLEAR_GAP * math.hypot(one.limit.stderr, other.limit.stderr)
            if abs(one.limit.mean - other.limit.mean) > bias + noise:
                yield (
                    f"{one.name} and {other.name} tend to different values: their finest grids give "
                    f"{one.limit.mean:.4g} and {other.limit.mean:.4g}"
                )

    def as_dict(self) -> dict[str, Any]:
        schemes = {scheme.name: scheme.as_dict() for scheme in self.schemes}
        return {"output": self.output, "schemes": schemes, "warnings": self.warnings}


def level_as_dict(number: int, level: Level) -> dict[str, float | None]:
    distance, distance_stderr = level.distance or (None, None)
    return {
        "level": number,
        "steps": level.steps,
        "paths": level.paths,
        "mean": level.correction.mean,
        "stderr": level.correction.stderr,
        "variance": level.variance,
        "kurtosis": level.kurtosis,
        "cost": level.cost,
        "consistency": level.consistency,
        "value": level.value.mean,
        "value_stderr": level.value.stderr,
        "value_variance": level.value_variance,
        "strong_error": distance,
        "strong_stderr": distance_stderr,
    }


def _variance_of(level: Level) -> Measured:
    """A sample variance has the relative error √((κ − 1)/N), for the kurtosis κ."""
    share = math.sqrt(max((level.kurtosis or 1) - 1, 0) / level.paths)
    return Measured(level.variance, share * level.variance)
