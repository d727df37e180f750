"""Expressions inside a traced kernel, for a body that feeds the results of some into others."""

from collections.abc import Mapping
from typing import TypeVar

from vrcli.kernels.lowering import _Lowering
from vrcli.kernels.vectors import Vec
from vrcli.symbolic.functions import Expr, Symbol

Name = TypeVar("Name")


def lowered(exprs: Mapping[Name, Expr], inputs: Mapping[Symbol, Vec]) -> dict[Name, Vec]:
    """The value of each expression. An instruction that the kernel already has is not written again."""
    lowering = _Lowering(next(iter(inputs.values())).program, dict(inputs))
    return {name: lowering.lower(expr) for name, expr in exprs.items()}
