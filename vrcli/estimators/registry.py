"""The registry finds the class of a method by its name, among ours and those of plugins."""

import functools
import importlib
import inspect
import warnings
from collections import ChainMap
from collections.abc import Callable, MutableMapping
from typing import TypeVar

from vrcli.estimators.base import Estimator
from vrcli.plugin_files import PluginFile, files_in_use, is_plugin_module
from vrcli.problem.spec import canonical

Class = TypeVar("Class", bound=type[Estimator])

ENTRY_POINTS = "vrcli.estimators"
_BUILT_IN = (
    "smc",
    "multilevel.mlmc",
    "multilevel.ml2r",
    "richardson_romberg",
    "gradient.milstein_tretyakov",
    "gradient.delta",
    "control.rcv",
    "control.trcv",
    "control.rrcv",
    "control.srcv",
    "control.tsrcv",
    "control.refined",
    "rare.importance_sampling",
    "rare.multilevel_splitting",
    "auto.auto",
    "stopping.longstaff_schwartz",
    "stopping.nested_dual",
    "stopping.regression_dual",
    "stopping.multilevel_dual",
    "stopping.andersen_broadie",
)
_registered: dict[str, type[Estimator]] = {}


def register(name: str) -> Callable[[Class], Class]:
    def add(estimator: Class) -> Class:
        # A file's methods are known only while it is in use.
        is_global = not is_plugin_module(estimator.__module__)
        if is_global and _registered.setdefault(name, estimator) is not estimator:
            raise ValueError(f"the method name '{name}' is taken")
        estimator.method = name
        return estimator

    return add


def find_method(name: str) -> type[Estimator] | None:
    """Returns the method of this canonical name. A built-in in a module of that name is loaded alone."""
    for module in _BUILT_IN:
        if module.rpartition(".")[2] == name:
            importlib.import_module(f"vrcli.estimators.{module}")
            if name in _registered:
                return _registered[name]
    return {canonical(known): method for known, method in methods().items()}.get(name)


def methods() -> MutableMapping[str, type[Estimator]]:
    return ChainMap(_installed(), {each.method: each for file in files_in_use() for each in methods_in(file)})


def methods_in(file: PluginFile) -> list[type[Estimator]]:
    """Returns the estimators that a file defines, bar abstract ones and those whose names start with _."""
    classes = dict.fromkeys(value for value in vars(file.module).values() if isinstance(value, type))
    return [
        each
        for each in classes
        if issubclass(each, Estimator)
        and each.__module__ == file.module.__name__
        and not (inspect.isabstract(each) or each.__name__.startswith("_"))
    ]


@functools.cache
def _installed() -> dict[str, type[Estimator]]:
    from importlib.metadata import entry_points

    for module in _BUILT_IN:
        importlib.import_module(f"vrcli.estimators.{module}")
    for point in entry_points(group=ENTRY_POINTS):
        try:
            loaded = point.load()
            if isinstance(loaded, type) and loaded not in _registered.values():
                register(point.name)(loaded)
        except Exception as error:  # one broken plugin must not take the other methods with it
            warnings.warn(f"the estimator plugin '{point.name}' did not load: {error}", stacklevel=1)
    return _registered
