"""`vrmc estimate`."""

import json
import time
from pathlib import Path
from typing import Annotated

import typer

from vrcli.cli import output
from vrcli.cli.importing import importing
from vrcli.cli.options import Overrides, Quiet, Scheduler, Workers
from vrcli.display.progress import Display
from vrcli.errors import ConfigError, RunError

_ADVICE = "Ctrl-C prints the answer so far; twice the --epsilon usually takes a quarter of the time or less."


def estimate(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="A YAML file with the problem's keys.")],
    epsilon: Annotated[
        str,
        typer.Option(
            "--epsilon", "-e", metavar="E", help="The RMSE to reach: 1e-3, 2^-10, or 0.1% of each output."
        ),
    ] = "0.1%",
    max_seconds: Annotated[
        float | None, typer.Option(metavar="S", help="End near this time with the best answer that fits.")
    ] = None,
    wrt: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Also the derivative in this input: sigma, S,S or all. Repeatable."
        ),
    ] = None,
    method: Annotated[str, typer.Option(metavar="M", help="One of those that `vrmc list` shows.")] = "auto",
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    overrides: Overrides = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    quiet: Quiet = False,
) -> None:
    """Compute one answer to a stated accuracy."""
    began = time.monotonic()
    with importing():
        from vrcli.cli.answer import NO_ANSWER, as_object, print_answer
        from vrcli.config.request import Request, read_max_seconds
        from vrcli.execution.opening import open_executor
        from vrcli.study.runs import describe
        from vrcli.study.single import Interrupted, answer

    max_seconds = read_max_seconds(max_seconds)
    cell = Request(config, overrides or ()).with_wrt(wrt or None).cell(epsilon, method)
    result, interrupted = None, False
    with open_executor(workers, scheduler) as executor:
        try:
            with Display(config.stem, quiet, _ADVICE, began) as display:
                result = answer(cell, executor, display, max_seconds, began)
        except Interrupted as interruption:
            result, interrupted = interruption.so_far, True
        except (ConfigError, OSError):
            raise
        except Exception as error:
            raise RunError(describe(error)) from error
        if as_json:
            print(json.dumps(as_object(result, cell.estimator.method), allow_nan=False), flush=True)
        elif result:
            print_answer(result)
    for message in result.warnings if result else [NO_ANSWER]:
        output.warn(message)
    if interrupted:
        raise typer.Exit(output.INTERRUPTED)
