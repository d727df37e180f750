"""Sample paths are arrays by name, which can be saved or drawn."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from vrcli.errors import ConfigError, did_you_mean
from vrcli.files import replacing

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

PICTURES, DATA_FILES = (".png", ".svg"), (".csv", ".npz")
MOST_PANELS = 12
"""A picture shows this many variables at most."""


class UnknownName(ConfigError, KeyError):
    """The paths have no variable of this name."""


class Paths(Mapping[str, "NDArray[np.float64]"]):
    """`paths["S"]` is a (path, time) array, and `paths.times` holds the times.

    An indexed state is `paths["S[2]"]` and so on, and `paths["S"]` stacks these along a last axis. `scheme`
    and `steps` say how the paths were simulated, and `warnings` what may be wrong with them.
    """

    def __init__(
        self,
        title: str,
        times: "NDArray[np.float64]",
        arrays: "dict[str, NDArray[np.float64]]",
        scheme: str,
        steps: int,
        warnings: tuple[str, ...] = (),
    ) -> None:
        self.times, self.scheme, self.steps, self.warnings = times, scheme, steps, warnings
        self._title, self._arrays = title, arrays

    def __getitem__(self, name: str) -> "NDArray[np.float64]":
        import numpy as np

        from vrcli.symbolic.syntax import normalise

        name = normalise(str(name)).replace(" ", "")
        if name in self._arrays:
            return self._arrays[name]
        members = members_named(name, self._arrays)
        return np.stack([self._arrays[member] for member in members], axis=-1)

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __len__(self) -> int:
        return len(self._arrays)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def save(self, file: str | os.PathLike[str]) -> None:
        """Draws the paths with their mean and quantile bands (.png, .svg), or saves them (.csv, .npz)."""
        from vrcli.interface.path_files import write_csv, write_npz

        suffix = kind_of_file(file)
        with replacing(Path(file)) as draft:
            if suffix == ".csv":
                write_csv(draft, self.times, self._arrays)
            elif suffix == ".npz":
                write_npz(draft, self.times, self._arrays)
            else:
                draft.write_bytes(self._picture(suffix.removeprefix(".")))

    def __repr__(self) -> str:
        from vrcli.display.output import inert
        from vrcli.interface.path_files import summary

        head = f"{self.scheme} scheme, {self.steps:,} step{'s' if self.steps != 1 else ''}"
        lines = summary(self._title, self.times, self._arrays, head)
        return inert("\n".join([*lines, *(f"warning: {message}" for message in self.warnings)]))

    def _repr_png_(self) -> bytes:
        return self._picture("png")

    def _picture(self, kind: str) -> bytes:
        from vrcli.interface.path_picture import picture

        return picture(self._title, self.times, self._arrays, kind, MOST_PANELS)


def members_named(name: str, known: Mapping[str, object]) -> list[str]:
    """Returns the variable of that name, or the components of an indexed one."""
    name = name.replace(" ", "")
    if name in known:
        return [name]
    if members := [other for other in known if other.startswith(f"{name}[")]:
        return members
    raise UnknownName(f"the paths have no variable '{name}'", did_you_mean(name, known))


def kind_of_file(file: str | os.PathLike[str]) -> str:
    """Returns the suffix of a file that paths can be saved to."""
    path = Path(file)
    if (suffix := path.suffix.lower()) not in (*PICTURES, *DATA_FILES):
        fix = "End it in .png or .svg for a picture, or in .csv or .npz for the numbers."
        raise ConfigError(f"paths cannot be saved as '{path.name}'", fix)
    if not path.parent.is_dir():
        raise ConfigError(f"there is no folder '{path.parent}' to save the paths in", "Make it first.")
    return suffix
