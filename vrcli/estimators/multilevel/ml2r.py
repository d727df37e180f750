"""Multilevel Richardson–Romberg weights the levels of multilevel Monte Carlo so that they extrapolate."""

from vrcli.estimators.base import extrapolation_advice
from vrcli.estimators.multilevel.mlmc import Multilevel
from vrcli.estimators.registry import register
from vrcli.problem import Problem


@register("ml2r")
class MultilevelRichardsonRomberg(Multilevel):
    """Multilevel Richardson–Romberg (Lemaire and Pagès, 2017).

    The levels of `mlmc`, each correction weighted so that R levels cancel R − 1 terms of the bias. The depth
    grows as √log(1/ε), not log(1/ε), which pays most where the corrections' variance falls slowly.
    """

    def advice(self, problem: Problem) -> list[str]:
        return [*super().advice(problem), *extrapolation_advice(self.scheme)]

    def depths(self, levels: int) -> list[int]:
        return [levels - 1]
