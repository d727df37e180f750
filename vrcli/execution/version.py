"""Digests of the code that computes, so that a stored run is reused only by code that would repeat it."""

import functools
import hashlib
import sys
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from vrcli.estimators.registry import methods
from vrcli.plugin_files import is_plugin_module
from vrcli.schemes.registry import module_of_scheme, plugin_schemes

_PACKAGE = Path(__file__).parent.parent
# Whatever is not listed here counts as computing, so that a new package cannot be forgotten.
_NOT_COMPUTING = {
    *("__init__.py", "__main__.py", "api.py", "files.py"),
    *("cli", "config", "convergence", "display", "execution", "report", "study"),
}
_COMPUTING_ALL_THE_SAME = ("study/runs.py", "config/smoke.py")


def digest(*parts: str) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@functools.cache
def code_version() -> str:
    """Returns the digest of the source files that compute.

    Commands and reports change no run's numbers. What a config decides is in a cell's identity and in the
    name of its random stream, which are both in a run's key.
    """
    files = [
        file for file in _PACKAGE.rglob("*.py") if file.relative_to(_PACKAGE).parts[0] not in _NOT_COMPUTING
    ]
    return _of_files([*files, *(_PACKAGE / name for name in _COMPUTING_ALL_THE_SAME)])


@functools.cache
def method_version(estimator: type, code: str | None = None) -> str:
    """Returns the digest of our code and of every other package that the estimator's class comes from.

    `code` stands for the digest of ours.
    """
    # A class from a notebook has no source to compare, so its runs are reused only while it lives.
    plugins = (_of_class(plugin) or uuid.uuid4().hex for plugin in plugin_classes(estimator))
    return digest(code or code_version(), *plugins)


def scheme_versions(scheme: str | None) -> list[str]:
    """Returns the digest of the plugin that a scheme comes from, if it is not one of ours."""
    module = module_of_scheme(scheme)
    return [package_version(module.partition(".")[0])] if module else []


def plugin_classes(estimator: type) -> list[type]:
    """Returns the estimator's class and those of its bases that are not ours or our libraries'."""
    ours = next(base for base in estimator.__mro__ if base.__module__.startswith("vrcli."))
    return [base for base in estimator.__mro__ if base not in ours.__mro__]


class InstalledPlugin(NamedTuple):
    """A pickle that needs the package holds its `mention`: the name of the package, or of its scheme."""

    package: str
    version: str
    mention: bytes


def installed_plugins() -> set[InstalledPlugin]:
    """Returns the packages that add a method or a scheme. Scripts' classes and plugin files travel whole."""
    classes = (plugin for method in methods().values() for plugin in plugin_classes(method))
    found = {(_package_of(plugin), _of_class(plugin), _package_of(plugin)) for plugin in classes}
    for name, (_, module) in plugin_schemes().items():
        package = module.partition(".")[0]
        found.add((package, package_version(package), name))
    return {
        InstalledPlugin(package, version, mention.encode())
        for package, version, mention in found
        if version and package not in ("__main__", "vrcli") and not is_plugin_module(package)
    }


@functools.cache
def package_version(package: str) -> str:
    """Returns a package's digest as it was at the first call: a worker goes on running what it imported."""
    return package if is_plugin_module(package) else _of_files(_files_in(package))


def source_files(plugin: type) -> list[Path]:
    """Returns the files of the package or module that a class comes from. A notebook has none."""
    return _files_in(_package_of(plugin))


def _package_of(plugin: type) -> str:
    return plugin.__module__.partition(".")[0]


def _files_in(package: str) -> list[Path]:
    module = sys.modules.get(package)
    if folders := getattr(module, "__path__", None):
        return [file for folder in folders for file in Path(folder).rglob("*.py")]
    file = Path(getattr(module, "__file__", None) or "")
    return [file] if file.is_file() else []


@functools.cache
def _of_class(plugin: type) -> str | None:
    if is_plugin_module(plugin.__module__):
        return package_version(plugin.__module__)
    files = source_files(plugin)
    return _of_files(files) if files else None


def _of_files(files: Iterable[Path]) -> str:
    contents = (file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return digest(*sorted(hashlib.sha256(content).hexdigest() for content in contents))
