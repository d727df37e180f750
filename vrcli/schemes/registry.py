"""The registry finds a scheme by its name, among ours, those of plugin files and installed packages'."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy as sp

from vrcli.errors import ConfigError
from vrcli.plugin_files import PluginFile, files_in_use
from vrcli.problem import TIME, Model
from vrcli.problem.spec import canonical
from vrcli.schemes.baoab import BAOAB
from vrcli.schemes.base import ROOT_STEP, STEP, Scheme, Step
from vrcli.schemes.euler import EULER, WEAK_EULER
from vrcli.schemes.exact import EXACT
from vrcli.schemes.exponential import EXPONENTIAL
from vrcli.schemes.laws import Law
from vrcli.schemes.linearly_implicit import LINEARLY_IMPLICIT
from vrcli.schemes.milstein import MILSTEIN
from vrcli.schemes.moment_matching import NONCENTRAL_CHI_SQUARED, QUADRATIC_EXPONENTIAL, SQUARED_GAUSSIAN
from vrcli.schemes.quasi_symplectic import QUASI_SYMPLECTIC
from vrcli.schemes.runge_kutta import RUNGE_KUTTA
from vrcli.schemes.splitting import SPLITTING
from vrcli.schemes.taylor2 import GAUSSIAN_TAYLOR2, WEAK_TAYLOR2
from vrcli.symbolic.algebra import variables
from vrcli.symbolic.translation import from_sympy

ENTRY_POINTS = "vrcli.schemes"
_BUILT_IN = {
    scheme.name: scheme
    for scheme in (
        EULER,
        MILSTEIN,
        WEAK_EULER,
        WEAK_TAYLOR2,
        GAUSSIAN_TAYLOR2,
        RUNGE_KUTTA,
        EXACT,
        QUASI_SYMPLECTIC,
        BAOAB,
        SPLITTING,
        QUADRATIC_EXPONENTIAL,
        SQUARED_GAUSSIAN,
        NONCENTRAL_CHI_SQUARED,
        EXPONENTIAL,
        LINEARLY_IMPLICIT,
    )
}


class PluginScheme(NamedTuple):
    """`module` names the module that defines the scheme."""

    scheme: Scheme
    module: str


class _Schemes(Mapping[str, Scheme]):
    """Installed packages are searched only for a name that is not ours, since the search slows the start."""

    def __getitem__(self, name: str) -> Scheme:
        return _BUILT_IN.get(name) or plugin_schemes()[name].scheme

    def __iter__(self) -> Iterator[str]:
        return iter([*_BUILT_IN, *plugin_schemes()])

    def __len__(self) -> int:
        return len(_BUILT_IN) + len(plugin_schemes())


SCHEMES: Mapping[str, Scheme] = _Schemes()


def plugin_schemes() -> dict[str, PluginScheme]:
    of_files = {each.scheme.name: each for file in files_in_use() for each in schemes_in(file)}
    return _installed() | of_files


def module_of_scheme(name: str | None) -> str | None:
    """Returns the module of a plugin's scheme, or None for one of ours."""
    return None if not name or name in _BUILT_IN else plugin_schemes()[name].module


@functools.cache
def schemes_in(file: PluginFile) -> list[PluginScheme]:
    """Returns the schemes among a file's global names, other than ours that it has imported."""
    found = {id(value): value for value in vars(file.module).values() if isinstance(value, Scheme)}
    own = (scheme for scheme in found.values() if scheme not in _BUILT_IN.values())
    try:
        return [PluginScheme(_adopted(scheme, scheme.name), file.module.__name__) for scheme in own]
    except ValueError as error:
        raise file.refusal(str(error)) from None


@functools.cache
def _installed() -> dict[str, PluginScheme]:
    from importlib.metadata import entry_points

    installed = {}
    for point in entry_points(group=ENTRY_POINTS):
        try:
            scheme = _adopted(point.load(), point.name)
            if scheme.name in _BUILT_IN or scheme.name in installed:
                raise ValueError(f"the scheme name '{scheme.name}' is taken")
            installed[scheme.name] = PluginScheme(scheme, point.module)
        except Exception as error:  # one broken plugin must not take the other schemes with it
            warnings.warn(f"the scheme plugin '{point.name}' did not load: {error}", stacklevel=1)
    return installed


def _adopted(scheme: object, name: object) -> Scheme:
    """Returns a plugin's scheme under its canonical name, or raises ValueError if it is ill-formed."""
    if not isinstance(scheme, Scheme):
        raise ValueError("it is not a Scheme")
    if not (isinstance(name, str) and canonical(name).isidentifier()):
        raise ValueError(f"a scheme's name must be a word, not {name!r}")
    if not (isinstance(scheme.law, Law) and scheme.law.is_increment):
        raise ValueError(f"the law of '{name}' must be GAUSSIAN, SIGN or THREE_POINT")
    if not (isinstance(scheme.weak_order, int | float) and scheme.weak_order > 0):
        raise ValueError(f"the weak order of '{name}' must be a positive number")
    if not callable(scheme.derive):
        raise ValueError(f"`derive` of '{name}' must be a function of the model and the law")
    return replace(scheme, name=canonical(name), derive=_CheckedDerivation(name, scheme.derive))


@dataclass(frozen=True)
class _CheckedDerivation:
    """This translates the step that a plugin derives, and refuses one that does not fit the model."""

    name: str
    derive: Callable[[Model, Law], Step]

    def __call__(self, model: Model, law: Law) -> Step:
        step = self.derive(model, law)
        if not isinstance(step, Step):
            raise ConfigError(f"{self.name} must return a Step, not {type(step).__name__}")
        step = replace(step, updates=tuple(map(from_sympy, step.updates)), noise=tuple(step.noise))
        if len(step.updates) != len(model.states):
            raise ConfigError(f"{self.name} gave {len(step.updates)} updates for {len(model.states)} states")
        if not step.noise or getattr(step.noise[0], "law", None) != law:
            raise ConfigError(f"the noise of {self.name} must be a tuple that starts with its increments")
        noise = (y for group in step.noise for y in group.symbols)
        known = {*model.markov_state, *model.parameters, TIME, STEP, ROOT_STEP, *step.table, *noise}
        if unknown := variables(sp.Tuple(*step.updates)) - known - variables(sp.Tuple(*model.coefficients)):
            raise ConfigError(f"the step of {self.name} uses the unknown symbol {min(unknown, key=str)}")
        return step
