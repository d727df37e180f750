"""This module reads `sde.reflect` into walls."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence

from vrcli.errors import ConfigError, at
from vrcli.problem.path_state import Wall
from vrcli.problem.random_starts import extremes
from vrcli.symbolic.algebra import depends, evaluate
from vrcli.symbolic.functions import Expr, Symbol
from vrcli.symbolic.scope import Reader, Scope
from vrcli.symbolic.syntax import Node, parse_repeated

_FORM = "Write X >= 0 or 0 <= p <= 1, with one state and bounds that are numbers or parameters."


def read_walls(
    lines: Sequence[str], states: Sequence[Symbol], scope: Scope, random_parameters: Collection[Symbol] = ()
) -> tuple[Wall, ...]:
    walls: dict[tuple[Symbol, int], Wall] = {}
    reader = Reader(scope)
    for line, text in enumerate(lines):
        with at(line):
            for comparison in reader.unrolled(parse_repeated(text)):
                for wall in _walls_of(comparison, reader, states, random_parameters):
                    if walls.setdefault((wall.state, wall.side), wall) != wall:
                        raise ConfigError(f"{wall.state} has two walls on one side", "Keep one.")
    return tuple(walls.values())


def _walls_of(
    comparison: Node, reader: Reader, states: Sequence[Symbol], random_parameters: Collection[Symbol]
) -> Iterator[Wall]:
    if comparison.kind != "comparison" or {"==", "!="} & set(comparison.marks):
        raise ConfigError("a wall is an inequality", _FORM)
    sides = itertools.pairwise(map(reader.read, comparison.children))
    for mark, (left, right) in zip(comparison.marks, sides, strict=True):
        lower, upper = (left, right) if "<" in mark else (right, left)
        if lower in states and reader.scope.is_constant(upper):
            yield Wall(lower, upper, side=1)
        elif upper in states and reader.scope.is_constant(lower):
            yield Wall(upper, lower, side=-1)
        elif random := [x for x in random_parameters if depends(upper - lower, [x])]:
            cause = f"a wall is at one level on all paths, and '{random[0]}' is drawn for each path"
            raise ConfigError(cause, "Take the distance from the wall as the state, and reflect that at 0.")
        else:
            raise ConfigError("a wall must hold a single state on one side of a constant", _FORM)


def require_inside(walls: Sequence[Wall], values: Mapping[Symbol, float], is_random: bool = False) -> None:
    """Refuses a start outside the walls. In `values`, a state stands for its initial value."""
    for wall in walls:
        level, start = evaluate(wall.level, values), values[wall.state]
        if wall.side * (level - start) >= 0:
            continue
        if is_random:
            fix = f"Put its draw inside {'min' if wall.side > 0 else 'max'}(…, {level:.10g})."
            raise ConfigError(f"{wall.state} can start outside its wall at {level:.10g}", fix)
        raise ConfigError(
            f"{wall.state} starts at {start:.10g}, outside its wall at {level:.10g}",
            "Start it on the wall or inside, or move the wall.",
        )


def require_draws_inside(walls: Sequence[Wall], random_starts: Mapping[Symbol, Expr], scope: Scope) -> None:
    """Refuses a random start that can fall outside the walls."""
    for wall in (wall for wall in walls if wall.state in random_starts):
        for extreme in extremes(random_starts[wall.state], scope):
            require_inside([wall], {**scope.values, wall.state: extreme}, is_random=True)
