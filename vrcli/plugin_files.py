"""A plugin file is Python source that `--plugin` names. It is read once, and sent to workers as text.

Its module is named after a digest of that text. So a worker that outlives an edit never runs the old code
for the new, and an edit during a study changes nothing.
"""

import hashlib
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

from vrcli import limits
from vrcli.errors import ConfigError

_MODULE_PREFIX = "vrmc_plugin_"
# A Dask worker may have several threads, and none must see a module that another is still running.
_running = threading.RLock()
_in_use: ContextVar[tuple["PluginFile", ...]] = ContextVar("plugin files", default=())


@dataclass(frozen=True)
class PluginFile:
    path: str
    source: bytes

    @classmethod
    def read(cls, path: Path) -> "PluginFile":
        try:
            if path.exists() and not path.is_file():
                raise _refusal(str(path), "this is not a file")
            with path.open("rb") as file:
                source = file.read(limits.FILE_BYTES + 1)
        except OSError as error:
            raise _refusal(str(path), error.strerror or str(error)) from None
        if len(source) > limits.FILE_BYTES:
            raise _refusal(str(path), f"it is over the limit of {limits.FILE_BYTES >> 20} MiB")
        return cls(str(path), source.replace(b"\r\n", b"\n"))

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.source).hexdigest()[:24]

    @property
    def module(self) -> ModuleType:
        """The file's module, which is run when it is first asked for."""
        name = _MODULE_PREFIX + self.digest
        with _running:
            if name not in sys.modules:
                module = sys.modules[name] = ModuleType(name)
                module.__file__ = self.path
                try:
                    exec(compile(self.source, self.path, "exec", dont_inherit=True), vars(module))
                except (Exception, SystemExit) as error:
                    del sys.modules[name]
                    raise self._failure(error) from None
            return sys.modules[name]

    def _failure(self, error: BaseException) -> ConfigError:
        place, message = place_of(error) or self.path, str(error)
        if isinstance(error, SyntaxError) and error.filename == self.path and error.lineno:
            place, message = f"{self.path}:{error.lineno}", error.msg
        return _refusal(place, f"{type(error).__name__}: {message}")

    def refusal(self, cause: str) -> ConfigError:
        return _refusal(self.path, cause)

    def __reduce__(self) -> tuple[Any, ...]:
        # The module must exist before the rest of a pickle asks for its classes.
        return _loaded, (self.path, self.source)


def _loaded(path: str, source: bytes) -> PluginFile:
    file = PluginFile(path, source)
    _ = file.module
    return file


def _refusal(place: str, cause: str) -> ConfigError:
    error = ConfigError(f"the plugin did not load: {cause}")
    error.location = place
    return error


def is_plugin_module(name: str) -> bool:
    return name.startswith(_MODULE_PREFIX)


def place_of(error: BaseException) -> str:
    """Returns the last line of a plugin file that an error passed through, as `file:line`, if any."""
    places = [
        f"{frame.f_code.co_filename}:{line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_plugin_module(frame.f_globals.get("__name__", ""))
    ]
    return places[-1] if places else ""


def files_in_use() -> tuple[PluginFile, ...]:
    return _in_use.get()


@contextmanager
def using(files: Sequence[PluginFile]) -> Iterator[None]:
    """Makes what the files define known by name, in this thread and inside this block."""
    before = _in_use.set(tuple(files))
    try:
        yield
    finally:
        _in_use.reset(before)


@dataclass(frozen=True)
class _UsingFiles:
    files: tuple[PluginFile, ...]
    function: Callable[[Any], Any]

    def __call__(self, task: Any) -> Any:
        with using(self.files):
            return self.function(task)


def with_files_in_use(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Returns the function in a form that takes the plugin files with it to any process."""
    return _UsingFiles(files, function) if (files := files_in_use()) else function
