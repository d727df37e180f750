"""The per-level diagnostics that multilevel runs leave in their `details`."""

from collections.abc import Sequence
from dataclasses import dataclass

from vrcli.report.summary import Row, grouped, is_number

_REQUIRED = {"paths", "mean", "variance"}


@dataclass(frozen=True)
class Ladder:
    """The first run of a cell. Levels and rates hold only what is a number."""

    row: Row
    levels: list[dict[str, float]]
    rates: dict[str, float]

    @property
    def title(self) -> str:
        return ", ".join(part for part in (self.row.estimator, self.row.point) if part)


def ladders(rows: Sequence[Row]) -> list[list[Ladder]]:
    """For each multilevel estimator and sweep point, from coarse ε to fine."""
    found = [ladder for row in rows if row.runs and (ladder := _ladder(row))]
    return list(grouped(found, lambda ladder: (ladder.row.estimator, ladder.row.point)).values())


def _ladder(row: Row) -> Ladder | None:
    details = row.runs[0].details
    stored = details.get("levels") or details.get("inner_levels")
    if not isinstance(stored, list) or not all(isinstance(level, dict) for level in stored):
        return None
    levels = [{name: value for name, value in level.items() if is_number(value)} for level in stored]
    levels = [level | {"level": number} for number, level in enumerate(levels)]
    if not levels or not all(level.keys() >= _REQUIRED for level in levels):
        return None
    names = {"α": "alpha", "β": "beta", "γ": "gamma"}
    rates = {letter: details[name] for letter, name in names.items() if is_number(details.get(name))}
    return Ladder(row, levels, rates)
