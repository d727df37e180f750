"""The multilevel dual telescopes the nested dual over the number of its inner draws."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vrcli.adaptation.allocation import optimal_paths
from vrcli.adaptation.context import BIAS_SHARE
from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.growth import Term, extend, grow_to_accuracy, variances_of
from vrcli.adaptation.sample import Sample
from vrcli.adaptation.weak_error import Corrections, fit_weak_error
from vrcli.errors import RunError
from vrcli.estimators.registry import register
from vrcli.estimators.run import Run
from vrcli.estimators.stopping.base import Setting, as_upper
from vrcli.estimators.stopping.inner import FEWEST_INNER, MOST_INNER
from vrcli.estimators.stopping.nesting import Nested
from vrcli.estimators.stopping.value_dual import ValueDual
from vrcli.simulation.sampling import SAMPLINGS

# Where the inner paths are left to choose, the sum starts with three corrections, enough to show their order.
_FIRST_FINEST = 8 * FEWEST_INNER
# The finest level's paths are few, so it may have this many inner ones.
_MOST_INNER = 16 * MOST_INNER
# Each correction starts with a quarter of the paths of the level before, and with at least this many.
_FEWEST_ON_A_LEVEL = 64


@register("multilevel_dual")
class MultilevelDual(ValueDual):
    """The nested dual, telescoped over the number of inner draws so that most outer paths use few.

    With U_n the nested dual on n inner draws, U_{n_L} = U_{n_0} + Σ_l (U_{n_l} − U_{n_l/2}). A correction
    compares all n_l draws with their two halves on the same outer path, and level l gets paths in proportion
    to √(variance/cost). Costs ε^−2 log²ε at best (Belomestny, Schoenmakers and Dickmann, 2013).

    `inner_paths` is the finest level's, rounded up to fit the doublings, and `paths` the coarsest level's.
    """

    def bound(self, run: Run, setting: Setting) -> Estimate:
        policy, value_cost = self.value_functions(run, setting.grid)
        finest = self.inner_paths or _FIRST_FINEST
        doublings = max(int(math.log2(finest / FEWEST_INNER)), 0)
        coarsest = math.ceil(finest / 2**doublings)
        terms: list[Term] = []

        def add_level() -> None:
            level, paths = len(terms), self.paths or setting.outer
            sampler = Nested(policy, None, coarsest << level, halved=level > 0)
            tally = run.tally(sampler, SAMPLINGS[self.sampling], "level", level)
            if level:
                terms.append(Term(tally, "inner_bias", weight=-1.0))
                paths = max(paths // 4**level, _FEWEST_ON_A_LEVEL)
            else:
                terms.append(Term(tally, "upper"))
            extend(run, tally, paths)

        def so_far() -> Estimate:
            known = self.described(run, setting, policy, inner_paths=coarsest << (len(terms) - 1))
            upper, base = Sample(tuple(terms), **known).estimate(run), terms[0].tally
            settings = {**upper.settings, "paths": base.paths}
            table = [
                {
                    "inner_paths": coarsest << level,
                    "paths": term.tally.paths,
                    "mean": term.weight * float(term.tally[term.quantity].mean[0]),
                    "variance": float(term.tally[term.quantity].variance[0]),
                }
                for level, term in enumerate(terms)
            ]
            return as_upper(
                replace(upper, variance=upper.stderr**2 * base.paths, settings=settings),
                lower=float(base["lower"].mean[0]),
                lower_stderr=float(base["lower"].stderr[0]),
                value_cost=value_cost,
                inner_levels=table,
            )

        for _ in range(doublings + 1):
            add_level()
        while True:
            if self.paths:
                _match_the_coarsest(run, terms, so_far)
            else:
                grow_to_accuracy(run, terms, None, so_far)
            if self.inner_paths or _inner_bias(terms[1:]) <= BIAS_SHARE * run.accuracy:
                return so_far()
            if coarsest << len(terms) > _MOST_INNER:
                raise RunError(
                    f"the bias needs more than {_MOST_INNER:,} inner paths. Ask for less accuracy."
                )
            add_level()


def _match_the_coarsest(run: Run, terms: list[Term], so_far: Callable[[], Estimate]) -> None:
    """Gives each correction the paths that are optimal beside those that the coarsest level has."""
    base, *corrections = terms
    variances = variances_of(run, terms)[:, 0]
    if not variances[0]:
        return
    shares = optimal_paths(variances, np.array([term.tally.cost_per_path for term in terms]), stderr=1.0)
    for term, share in zip(corrections, shares[1:] / shares[0], strict=True):
        extend(run, term.tally, math.ceil(share * base.tally.paths), so_far)


def _inner_bias(corrections: list[Term]) -> float:
    """Returns the bias that inner noise leaves on the finest level. It falls at best as 1/inner paths."""
    means = [term.tally[term.quantity] for term in corrections]
    measured = Corrections(np.array([mean.mean for mean in means]), np.array([mean.stderr for mean in means]))
    return float(fit_weak_error(measured, orders=np.ones(1)).bias[0])
