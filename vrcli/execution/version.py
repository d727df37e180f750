"""Digests of the code that computes, so that a stored run is reused only by code that would repeat it."""

import functools
import hashlib
import sys
import uuid
from collections.abc import Iterable
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
# Whatever is not listed here counts as computing, so that a new package cannot be forgotten.
_NOT_COMPUTING = {
    *("__init__.py", "__main__.py", "api.py"),
    *("cli", "config", "display", "execution", "report", "study"),
}
_COMPUTING_ALL_THE_SAME = ("study/runs.py", "config/smoke.py")


def digest(*parts: str) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@functools.cache
def code_version() -> str:
    """Commands and reports change no run's numbers, and what a config is read as is in a cell's identity."""
    files = [
        file for file in _PACKAGE.rglob("*.py") if file.relative_to(_PACKAGE).parts[0] not in _NOT_COMPUTING
    ]
    return _of_files([*files, *(_PACKAGE / name for name in _COMPUTING_ALL_THE_SAME)])


@functools.cache
def method_version(estimator: type) -> str:
    """Ours, and that of every other package that the estimator's class comes from."""
    ours = next(base for base in estimator.__mro__ if base.__module__.startswith("vrcli."))
    foreign = [base for base in estimator.__mro__ if base not in ours.__mro__]
    return digest(code_version(), *map(_of_class, foreign))


def _of_class(plugin: type) -> str:
    package = sys.modules.get(plugin.__module__.partition(".")[0])
    if folders := getattr(package, "__path__", None):
        return _of_files(file for folder in folders for file in Path(folder).rglob("*.py"))
    if (file := Path(getattr(package, "__file__", None) or "")).is_file():
        return _of_files([file])
    # A class from a notebook has no source to compare, so its runs are reused only while it lives.
    return uuid.uuid4().hex


def _of_files(files: Iterable[Path]) -> str:
    contents = (file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return digest(*sorted(hashlib.sha256(content).hexdigest() for content in contents))
