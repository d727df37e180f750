"""`vrmc check`."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vrcli.cli import output
from vrcli.cli.options import Overrides
from vrcli.errors import ConfigError

if TYPE_CHECKING:
    from vrcli.config import Cell, Study

_MOST_CELLS = 100


def check(
    configs: Annotated[list[Path], typer.Argument(metavar="CONFIG...", help="YAML files, one study each.")],
    overrides: Overrides = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="LABEL", help="Check only this estimator. Repeatable.")
    ] = None,
    smoke: Annotated[bool, typer.Option("--smoke", help="Show what `vrmc run --smoke` would run.")] = False,
) -> None:
    """Validate configs, and print the equations as understood and the planned cells."""
    from vrcli.config import load_study

    all_valid = True
    for number, config in enumerate(configs):
        try:
            study = load_study(config, overrides or (), only or (), smoke, allow_empty=True)
        except ConfigError as error:
            output.complain(str(error))
            all_valid = False
            continue
        if number:
            print()
        _print_study(study)
        for message in study.warnings:
            output.warn(f"{config}: {message}")
    if not all_valid:
        raise typer.Exit(output.BAD_INPUT)


def _print_study(study: "Study") -> None:
    description = " ".join(study.description.split())
    output.say((study.name, "bold"), (f": {description}" if description else "", ""))
    print()
    for line in study.equations:
        output.say((f"  {line}", ""))
    if not study.cells:
        return
    cells, runs = len(study.cells), sum(cell.repetitions for cell in study.cells)
    print()
    output.say((f"{cells:,} cell{'s' * (cells > 1)}, {runs:,} run{'s' * (runs > 1)}", "bold"))
    heading, *lines = _table(study.cells[:_MOST_CELLS])
    output.say((heading, "dim"))
    for line in lines + [f"  … and {cells - _MOST_CELLS:,} more"] * (cells > _MOST_CELLS):
        output.say((line, ""))


def _table(cells: Sequence["Cell"]) -> Iterator[str]:
    from vrcli.config import Cell

    blocks = {cell.reference.identity: cell.reference for cell in cells if isinstance(cell.reference, Cell)}
    shown = [*cells, *blocks.values()]
    columns = [
        ["estimator", *(cell.label for cell in shown)],
        ["epsilon", *(_value(cell.epsilon) for cell in shown)],
        *([name, *(_value(cell.sweep[name]) for cell in shown)] for name in cells[0].sweep),
        ["runs", *(str(cell.repetitions) for cell in shown)],
        ["reference", *("computed" if isinstance(c.reference, Cell) else _value(c.reference) for c in shown)],
        ["options", *(", ".join(_options(cell)) for cell in shown)],
    ]
    columns = [column for column in columns if set(column[1:]) != {"-"}]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        yield ("  " + "  ".join(text.ljust(width) for text, width in zip(row, widths, strict=True))).rstrip()


def _options(cell: "Cell") -> Iterator[str]:
    estimator = cell.as_configured
    if estimator.method != cell.label:
        yield f"method {estimator.method}"
    given = estimator.model_dump(exclude_unset=True)
    for name, value in ({"scheme": estimator.scheme} | given).items():
        if value is not None:
            yield f"{name} {_value(value)}"
    if chosen := estimator.left_to_choose(cell.problem):
        yield f"{'sizes' if chosen == ['epsilon'] else ' and '.join(chosen)} chosen from epsilon"


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{name}: {_value(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]" if len(str(value)) < 40 else f"[{len(value)} given]"
    if isinstance(value, bool):
        return str(value).lower()
    return "-" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
