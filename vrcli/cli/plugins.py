"""The option `--plugin`, which every command that reads a config or lists the methods takes."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from vrcli.cli.importing import importing

_Plugins = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE.py", help="Run this file, and use its methods and schemes. Repeatable."),
]


def with_plugins(command: Callable[..., None]) -> Callable[..., None]:
    """Returns the command with the option, and run while the files are in use."""

    @functools.wraps(command)
    def extended(plugin: list[Path] | None, **arguments: Any) -> None:
        if not plugin:
            return command(**arguments)
        with importing():
            from vrcli.config.plugins import plugins

        with plugins(plugin):
            return command(**arguments)

    signature = inspect.signature(command)
    option = inspect.Parameter("plugin", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=_Plugins)
    vars(extended)["__signature__"] = signature.replace(parameters=[*signature.parameters.values(), option])
    extended.__annotations__ = {**command.__annotations__, "plugin": _Plugins}
    return extended
