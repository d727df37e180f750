"""This is the `basis` block of a config, which says what functions a method regresses on."""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.kernels import Array
from vrcli.meter import compiling
from vrcli.problem import Problem
from vrcli.problem.functionals import as_seen_by
from vrcli.problem.sizes import Number, Size, Whole
from vrcli.problem.spec import Canonical, Formula, Keys, listed
from vrcli.regression.candidates import control_variate_bases
from vrcli.regression.design import Design
from vrcli.regression.functions import Functions, distinct, monomials
from vrcli.regression.piecewise import PiecewiseDesign
from vrcli.regression.standardisation import standardised
from vrcli.simulation.chain import Chain

_Texts = Annotated[list[Formula], BeforeValidator(listed)]
_REQUIRED = {
    "polynomial": {"degree"},
    "piecewise": {"degree", "cells"},
    "custom": {"functions"},
    "auto": set(),
}
_ALLOWED = _REQUIRED | {"piecewise": {"degree", "cells", "radius"}}


class Basis(Keys):
    """The functions of time and state that a method regresses on."""

    kind: Annotated[Literal["auto", "polynomial", "piecewise", "custom"], Canonical] = "auto"
    degree: Whole | None = None
    """The total degree of the polynomials."""
    cells: Size | None = None
    """Q: the cubes of a piecewise basis along each axis."""
    radius: Annotated[Number, Field(gt=0)] | None = None
    """R: the cubes divide [−R, R]^d. Left out, they divide the range that the paths reach at each time."""
    functions: _Texts | None = None
    """Expressions of time and state."""
    extra: _Texts = Field(default_factory=list)
    """Further expressions, in which `payoff` is a name."""

    @model_validator(mode="after")
    def _has_the_options_of_its_kind(self) -> Self:
        given = {name for name, value in self if value is not None} - {"kind", "extra"}
        if missing := sorted(_REQUIRED[self.kind] - given):
            raise ValueError(f"a {self.kind} basis needs `{missing[0]}`")
        if unused := sorted(given - _ALLOWED[self.kind]):
            kinds = " or ".join(kind for kind, names in _ALLOWED.items() if unused[0] in names)
            raise ValueError(f"`{unused[0]}` is not for this kind. Did you mean kind: {kinds}?")
        return self

    @property
    def is_piecewise(self) -> bool:
        return self.kind == "piecewise"

    def refuse_piecewise(self, method: str) -> None:
        """Refuses a piecewise basis, for a method that needs a design's own `features` or `functions`."""
        if self.is_piecewise:
            fix = "Use a polynomial, custom or auto basis, or a method such as trcv or rrcv."
            raise ConfigError(f"{method} needs one set of functions for all states", fix, ("kind",))

    def cubes(self, problem: Problem) -> int:
        """Returns the number of cubes Q^d, which is 1 unless the basis is piecewise."""
        return int((self.cells or 1) ** len(problem.model.markov_state))

    def advice(self, problem: Problem) -> list[str]:
        if self.radius is None or max(map(abs, problem.initial)) < self.radius:
            return []
        return [
            f"the paths do not start inside the basis's cubes, which reach {self.radius:g} from zero and "
            "beyond which the fit is zero; raise `radius`, or leave it out to have the cubes follow the paths"
        ]

    @compiling()
    def candidates(self, problem: Problem) -> tuple[Functions, ...]:
        """Returns the basis, or that of one cube. For `auto`, returns several to try, the smallest first."""
        model, extra = problem.model, self._read(problem, "extra")
        if self.kind == "auto":
            return tuple(distinct(functions, extra) for functions in control_variate_bases(model))
        dimension = len(model.markov_state)
        size = math.comb(dimension + (self.degree or 0), dimension) + len(extra) + len(self.functions or ())
        _require_at_most(size, limits.BASIS_SIZE, fix="Lower the degree.", key="degree")
        _require_at_most(
            size * self.cubes(problem), limits.PIECEWISE_SIZE, fix="Use fewer cells.", key="cells"
        )
        if self.degree is None:
            functions = distinct(self._read(problem, "functions"), extra)
        else:
            functions = distinct(monomials(standardised(model.markov_state), self.degree), extra)
        if not functions:
            raise ConfigError("the basis has no function other than zero", key=("functions",))
        return (functions,)

    def designs(self, chain: Chain, sample: Array) -> list[Design]:
        """Returns each candidate on the chain's grid, standardised by a sample of recorded paths."""
        designs = [Design.from_sample(chain, each, sample) for each in self.candidates(chain.problem)]
        if self.cells is None:
            return designs
        return [
            PiecewiseDesign(chain, each.functions, each.standardisation, cells=self.cells, radius=self.radius)
            for each in designs
        ]

    def _read(self, problem: Problem, key: str) -> Functions:
        scope, functions = problem.scope.including(payoff=problem.model.payoff), []
        for position, text in enumerate(getattr(self, key) or ()):
            with at(key, position):
                functions += [as_seen_by(problem.model, each) for each in scope.expressions(text)]
        return tuple(functions)


def _require_at_most(size: int, limit: int, *, fix: str, key: str) -> None:
    if size > limit:
        count = f"{size:,}" if size < 10**12 else "over 1e12"
        raise ConfigError(f"the basis has {count} functions, over the limit of {limit:,}", fix, (key,))
