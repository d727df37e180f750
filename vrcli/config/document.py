"""A config as plain values, with the place that each came from."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from vrcli import limits
from vrcli.config.decoding import decode, read_bytes, tidy
from vrcli.config.reading import Item, read_yaml, too_deep, too_many
from vrcli.errors import ConfigError, Key
from vrcli.symbolic.calendar_dates import TIMES_ARE_NUMBERS

Source = str | os.PathLike[str] | Mapping[str, Any]

WRT = "--wrt"
"""`overridden` holds this for the key `wrt` where a flag or an argument has replaced it."""

_TEXT_KEYS = (("name",), ("description",))


def from_numpy(value: Any) -> Any:
    """Returns an array or a scalar as Python's values. `tolist` alone would count a date's nanoseconds."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind == "M":
        return np.asarray(value, "datetime64[D]").astype(str).tolist()
    if kind == "m":
        raise ConfigError("a duration has a unit, and a config has none", TIMES_ARE_NUMBERS)
    return value.tolist()


class Document:
    """`lines` has the line of each key from the file, and `overridden` the `--set` text of the others.

    `added` are the overridden keys that the config did not have.
    """

    def __init__(self, source: Source) -> None:
        self.path = None if isinstance(source, Mapping) else Path(source)
        self.lines: dict[Key, int] = {}
        self.overridden: dict[Key, str] = {}
        self.added: set[Key] = set()
        self.anchor_holders: set[str] = set()
        self.warnings: list[str] = []
        self._values = 0
        with self.locating():
            data = self.plain(self._read(self.path) if self.path else source, ())
            if data is None or data == {}:
                raise ConfigError("the config is empty", "`vrmc init` writes one to start from.")
            if not isinstance(data, dict):
                raise ConfigError("a config is a YAML mapping, with keys such as `sde:` and `payoff:`")
        self.data: dict[str, Any] = data

    def _read(self, path: Path) -> Item:
        text, self.warnings = decode(read_bytes(path))
        root = read_yaml(tidy(text))
        if isinstance(root.value, dict):
            self.anchor_holders = {name for name, item in root.value.items() if item.has_anchor}
        self.lines[()] = root.line
        return root

    def plain(self, value: Any, key: Key) -> Any:
        """A copy that shares nothing, of items or of a caller's values, for the place `key`."""
        if isinstance(value, Item):
            self.lines[key] = value.line
            is_number = isinstance(value.value, int | float)
            value = value.text if is_number and key in _TEXT_KEYS else value.value
        # Long texts count as several values, so that aliases cannot multiply them either.
        self._values += 1 + (len(value) // 64 if isinstance(value, str) else 0)
        if self._values > limits.CONFIG_VALUES:
            raise too_many(self.lines.get(key[:1], 0))
        if len(key) > limits.CONFIG_NESTING:
            raise too_deep(self.lines.get(key[:1], 0))
        if hasattr(value, "tolist"):
            value = from_numpy(value)
        if isinstance(value, Mapping):
            return {str(name): self.plain(item, (*key, str(name))) for name, item in value.items()}
        if isinstance(value, list | tuple | range):
            return [self.plain(item, (*key, position)) for position, item in enumerate(value)]
        return value if value is None or type(value) in (bool, int, float) else str(value)

    def override_of(self, key: Key) -> str | None:
        """The `--set` text that gave this key its value."""
        found = (self.overridden.get(key[:length]) for length in range(len(key), 0, -1))
        return next(filter(None, found), None)

    def place(self, key: Key, line: int = 0) -> str:
        inside = [text for changed, text in self.overridden.items() if changed[: len(key)] == key]
        if text := self.override_of(key) or (inside and key not in self.lines and inside[-1]):
            return text if text == WRT else f"--set {text}"
        if not self.path:
            return ""
        while key and key not in self.lines:
            key = key[:-1]
        line = line or self.lines.get(key, 0)
        return f"{self.path}:{line}" if line else str(self.path)

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Adds its file and line to any ConfigError raised inside."""
        try:
            yield
        except ConfigError as error:
            error.location = error.location or self.place(error.key, error.line)
            raise
