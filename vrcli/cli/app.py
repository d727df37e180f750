"""The `vrmc` command, and how errors become messages and exit statuses."""

import errno
import functools
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

from vrcli import __version__
from vrcli.cli.catalogue import init, list_, schema
from vrcli.cli.check import check
from vrcli.cli.compare import compare
from vrcli.cli.convergence import convergence
from vrcli.cli.estimate import estimate
from vrcli.cli.output import BAD_INPUT, FAILED, INTERRUPTED, complain, note, warn
from vrcli.cli.paths import paths
from vrcli.cli.plugins import with_plugins
from vrcli.cli.report import report
from vrcli.cli.run import run
from vrcli.errors import ConfigError, RunError

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"vrmc {__version__}")
        raise typer.Exit


@app.callback()
def _vrmc(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Variance-reduced Monte Carlo for diffusions, from equations in YAML."""


def _with_plain_errors(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_: warn(str(message))
                command(**arguments)
        except BrokenPipeError:
            raise
        except KeyboardInterrupt as error:
            note(" ".join(["Interrupted.", *getattr(error, "__notes__", ())]))
            raise typer.Exit(INTERRUPTED) from None
        except (ConfigError, RunError, MemoryError) as error:
            complain(str(error) or "out of memory")
            raise typer.Exit(BAD_INPUT if isinstance(error, ConfigError) else FAILED) from None
        except OSError as error:
            cause = ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
            fix = ["Free some space."] if error.errno in (errno.ENOSPC, errno.EDQUOT) else []
            complain(" ".join([f"{cause}.", *fix, *getattr(error, "__notes__", ())]))
            raise typer.Exit(FAILED) from None

    return guarded


for _command in (run, estimate, paths, convergence, check, report, compare, list_, init, schema):
    _takes_plugins = _command in (run, estimate, paths, convergence, check, list_, schema)
    app.command(_command.__name__.rstrip("_"))(
        _with_plain_errors(with_plugins(_command) if _takes_plugins else _command)
    )
