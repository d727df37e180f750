"""This module shows random draws as a user writes them, and not as functions of Gaussian variables."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from vrcli.symbolic.algebra import nodes
from vrcli.symbolic.draws import DISTRIBUTIONS, Drawn, draws_in
from vrcli.symbolic.functions import ONE, ZERO, Expr

# The arguments of each distribution's standard form. The formula of each holds those of the later ones.
_STANDARD = {"exponential": (ONE,), "uniform": (ZERO, ONE), "normal": (ZERO, ONE)}


class WrittenDraws(NamedTuple):
    """`forms` replaces each draw by a call. One that is used twice gets a name, which a note explains."""

    forms: dict[Expr, Expr]
    notes: list[str]


def written_draws(exprs: Sequence[Expr], drawn: Drawn) -> WrittenDraws:
    written, whole = WrittenDraws({}, []), sp.Tuple(*exprs)
    uses = _uses(whole)
    for z in draws_in(whole, drawn=drawn):
        for name, arguments in _STANDARD.items():
            sign, formula = DISTRIBUTIONS[name].quantile(z, *arguments).as_coeff_Mul()
            if formula in uses:
                break
        call = f"{name}({', '.join(map(str, arguments))})"
        if uses[z] > 1:
            label = f"draw_{len(written.notes) + 1}"
            written.notes.append(f"{label} = {call}")
            written.forms[formula] = sign * sp.Symbol(label)
        else:
            # Dummies keep two draws of one law apart.
            written.forms[formula] = sign * sp.Dummy(call)
    return written


def _uses(whole: Expr) -> Counter[Expr]:
    """Returns how often each subexpression stands in the expression written out as a tree."""
    uses = Counter([whole])
    for node in reversed(list(nodes(whole))):
        for arg in node.args:
            uses[arg] += uses[node]
    return uses
