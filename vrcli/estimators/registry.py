"""The registry finds the class of a method by its name, among ours and those of installed packages."""

import functools
import importlib
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from vrcli.problem.spec import canonical

if TYPE_CHECKING:
    from vrcli.estimators.base import Estimator

Class = TypeVar("Class", bound="type[Estimator]")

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
_registered: dict[str, "type[Estimator]"] = {}


def register(name: str) -> Callable[[Class], Class]:
    def add(estimator: Class) -> Class:
        if _registered.setdefault(name, estimator) is not estimator:
            raise ValueError(f"the method name '{name}' is taken")
        estimator.method = name
        return estimator

    return add


def find_method(name: str) -> "type[Estimator] | None":
    """Returns the method of this canonical name. A built-in in a module of that name is loaded alone."""
    for module in _BUILT_IN:
        if module.rpartition(".")[2] == name:
            importlib.import_module(f"vrcli.estimators.{module}")
            if name in _registered:
                return _registered[name]
    return {canonical(known): method for known, method in methods().items()}.get(name)


@functools.cache
def methods() -> dict[str, "type[Estimator]"]:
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
