"""`vrmc list`, `vrmc init` and `vrmc schema`."""

import json
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from vrcli.cli import output
from vrcli.errors import ConfigError, did_you_mean

_FIRST_EXAMPLE = "heston"
_SUFFIXES = (".yaml", ".yml")


def examples() -> dict[str, Path]:
    """A wheel carries them inside the package; a checkout has them in configs/."""
    package = Path(__file__).parent.parent
    folder = package / "examples" if (package / "examples").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def list_() -> None:
    """List the methods, schemes and examples."""
    from vrcli.config.document import Document
    from vrcli.estimators.registry import methods
    from vrcli.schemes import SCHEMES

    first_lines = {
        name: (method.__doc__ or "").strip().partition("\n")[0] for name, method in methods().items()
    }
    _section("Methods", {name: line for name, line in first_lines.items() if not methods()[name].stopping})
    _section(
        "\nMethods for `exercise`",
        {name: line for name, line in first_lines.items() if methods()[name].stopping},
    )
    _section("\nSchemes", {name: scheme.summary for name, scheme in SCHEMES.items()})
    described = {name: str(Document(path).data.get("description", "")) for name, path in examples().items()}
    _section("\nExamples (`vrmc init NAME` copies one)", described)


def _section(title: str, entries: Mapping[str, str]) -> None:
    output.say((title, "bold"))
    width = max(map(len, entries), default=0)
    for name, text in entries.items():
        output.say((f"  {name:{width}}", "cyan"), (f"  {' '.join(text.split())}", ""))


def init(
    example: Annotated[
        str, typer.Argument(metavar="[EXAMPLE]", help="One of those that `vrmc list` shows.")
    ] = _FIRST_EXAMPLE,
    path: Annotated[
        Path | None,
        typer.Argument(metavar="[PATH]", help="A new file, or a folder.  [default: EXAMPLE.yaml]"),
    ] = None,
) -> None:
    """Copy a shipped example to start from. No file is ever overwritten."""
    shipped = examples()
    name = example.removesuffix(".yaml").lower().replace("-", "_")
    if name not in shipped and path is None and (example.endswith(_SUFFIXES) or Path(example).is_dir()):
        name, path = _FIRST_EXAMPLE, Path(example)
    if name not in shipped:
        raise ConfigError(f"unknown example '{example}'", did_you_mean(name, shipped))
    path = path or Path()
    path = path / f"{name}.yaml" if path.is_dir() or not path.suffix else path
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("xb") as file:
            file.write(shipped[name].read_bytes())
    except FileExistsError:
        raise ConfigError(f"{path} already exists", f"Give another path: vrmc init {name} PATH.") from None
    quoted = shlex.quote(str(path))
    output.say((f"Wrote {path}. Next:", ""))
    for command in (f"check {quoted}", f"run {quoted} --smoke", f"run {quoted}"):
        output.say((f"  vrmc {command}", "cyan"))


def schema() -> None:
    """Print the JSON Schema of a config, for an editor's completion and checks."""
    from vrcli.config.schema import config_schema

    print(json.dumps(config_schema(), indent=2))
