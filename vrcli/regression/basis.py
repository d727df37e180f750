"""The `basis` block of a config."""

import math
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from vrcli import limits
from vrcli.errors import ConfigError, at
from vrcli.kernels import Array
from vrcli.problem import Problem
from vrcli.problem.build import as_seen_by
from vrcli.problem.sizes import Whole
from vrcli.problem.spec import Canonical, Formula, Keys, listed
from vrcli.regression.design import Design
from vrcli.regression.functions import Functions, automatic, distinct, monomials, standardised
from vrcli.simulation.chain import Chain

_Texts = Annotated[list[Formula], BeforeValidator(listed)]
_REQUIRED = {"polynomial": {"degree"}, "custom": {"functions"}, "auto": set()}


class Basis(Keys):
    kind: Annotated[Literal["auto", "polynomial", "custom"], Canonical] = "auto"
    degree: Whole | None = None
    """The total degree of the polynomials."""
    functions: _Texts | None = None
    """Expressions of time and state."""
    extra: _Texts = Field(default_factory=list)
    """Further expressions, in which `payoff` is a name."""

    @model_validator(mode="after")
    def _has_the_options_of_its_kind(self) -> Self:
        given = {name for name, value in self if value is not None} - {"kind", "extra"}
        if missing := sorted(_REQUIRED[self.kind] - given):
            raise ValueError(f"a {self.kind} basis needs `{missing[0]}`")
        if unused := sorted(given - _REQUIRED[self.kind]):
            kinds = " or ".join(kind for kind, names in _REQUIRED.items() if unused[0] in names)
            raise ValueError(f"`{unused[0]}` is not for this kind. Did you mean kind: {kinds}?")
        return self

    def candidates(self, problem: Problem) -> tuple[Functions, ...]:
        """The functions of the basis; for `auto`, several sets to choose among, the smallest first."""
        model, extra = problem.model, self._read(problem, "extra")
        if self.kind == "auto":
            return tuple(distinct(functions, extra) for functions in automatic(model))
        size = math.comb(len(model.markov_state) + (self.degree or 0), len(model.markov_state))
        if (size := size + len(extra) + len(self.functions or ())) > limits.BASIS_SIZE:
            count = f"{size:,}" if size < 10**12 else "over 1e12"
            cause = f"the basis has {count} functions, over the limit of {limits.BASIS_SIZE:,}"
            raise ConfigError(cause, "Lower the degree.", ("degree",))
        own = (
            self._read(problem, "functions")
            if self.degree is None
            else monomials(standardised(model), self.degree)
        )
        if not (functions := distinct(own, extra)):
            raise ConfigError("the basis has no function other than zero", key=("functions",))
        return (functions,)

    def designs(self, chain: Chain, sample: Array) -> list[Design]:
        """Each candidate on the chain's grid, standardised by a sample of recorded paths."""
        return [Design.placed(chain, functions, sample) for functions in self.candidates(chain.problem)]

    def _read(self, problem: Problem, key: str) -> Functions:
        scope, functions = problem.scope.including(payoff=problem.model.payoff), []
        for position, text in enumerate(getattr(self, key) or ()):
            with at(key, position):
                functions.append(as_seen_by(problem.model, scope.expression(text), scope))
        return tuple(functions)
