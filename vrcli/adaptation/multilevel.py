"""A multilevel sum estimates E P_L = E P_b + Σ_(b<l≤L) w_l E[P_l − P_(l−1)], each term from its own paths.

The weights w_l are 1, except where the last levels are extrapolated (Giles, 2015; Lemaire and Pagès, 2017).
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from vrcli.adaptation.bias import FEWEST_CORRECTIONS, BiasController, credible_bias
from vrcli.adaptation.context import BIAS_SHARE
from vrcli.adaptation.diagnostics import falling_rate, level_table
from vrcli.adaptation.estimate import Estimate
from vrcli.adaptation.extrapolation import level_weights
from vrcli.adaptation.growth import Term, extend, grow, means_of
from vrcli.adaptation.hierarchy import CORRECTION, FINE, GridHierarchy
from vrcli.adaptation.pilots import require_no_explosion
from vrcli.adaptation.sample import Sample
from vrcli.adaptation.weak_error import SLOWEST_ORDER
from vrcli.kernels import Array
from vrcli.simulation.sampler import Sampler
from vrcli.simulation.sampling import Sampling

# The run aims at these multiples of ε in turn, so that the levels that are plainly needed are found before
# many paths are spent. Each pass costs about a sixteenth of the next.
_PASSES = (16, 4, 1)
# The variance of corrections is not believed to fall at a higher order than that of a strong order of 2.
_FASTEST_VARIANCE_RATE = 4
# The cost of the levels so far is a fair forecast only if at most this many are still to be added.
_FEW_LEVELS = 2


def depths_for(hierarchy: GridHierarchy) -> tuple[int, ...]:
    """Returns the depths of extrapolation to choose from, each a number of terms of the bias to cancel.

    More than one term would lean on an expansion that a pilot cannot confirm.
    """
    return (0, 1) if hierarchy.dynamics.scheme.has_regular_bias else (0,)


class MultilevelSum:
    """The sum starts from a `base` sample on the level `first`, and uses the controller's corrections.

    It ends at the level `finest`, and is extrapolated so as to cancel `depth` terms of the bias.
    """

    def __init__(self, controller: BiasController[GridHierarchy]) -> None:
        self.controller, self.run, self.hierarchy = controller, controller.run, controller.hierarchy
        self.first = self.finest = self.depth = 0
        self._hidden_bias: Array | float = 0.0

    def start_at(self, level: int, sampling: Sampling, sampler: Sampler | None = None) -> None:
        """Takes a fresh base sample on that level, of its own chain or of a sampler with the same mean."""
        self.first = level
        while self.finest < level:
            self.add_level()
        tally = self.run.tally(sampler or self.hierarchy.base(level), sampling, "base", level)
        self.base = extend(self.run, tally, self.controller.first_paths)

    def add_level(self) -> None:
        self.finest += 1
        if self.controller.finest_measured < self.finest:
            self.controller.add_level()

    def drop_costly_base(self) -> None:
        """Starts one level finer if the base does not pay, and enough corrections would be left."""
        if self.finest - self.first > FEWEST_CORRECTIONS and not self.base_pays():
            self.start_at(self.first + 1, self.base.sampling)

    def base_pays(self) -> bool:
        """Returns whether the base and its first correction cost no more than a base one level finer."""
        run, correction = self.run, self.controller.tallies[self.first]
        apart = math.sqrt(run.cost_alone(self.base)) + math.sqrt(run.cost_alone(correction, CORRECTION))
        cost_ratio = self.hierarchy.refinement * self.base.cost_per_path / correction.cost_per_path
        return apart**2 <= cost_ratio * run.cost_alone(correction, FINE)

    @property
    def terms(self) -> tuple[Term, ...]:
        corrections = self.controller.tallies[self.first : self.finest]
        order = self.hierarchy.dynamics.weak_order
        _, *weights = level_weights(
            len(corrections) + 1, self.depth, self.hierarchy.refinement, order
        ).tolist()
        weighted = (
            Term(tally, CORRECTION, weight) for tally, weight in zip(corrections, weights, strict=True)
        )
        return (Term(self.base), *weighted)

    @property
    def bias(self) -> Array:
        return self._estimated_bias(self.depth) + self._hidden_bias

    def _estimated_bias(self, depth: int) -> Array:
        return credible_bias(self.run, self.hierarchy.dynamics, self.controller.bias(self.finest, depth))

    def _excess_bias(self, depth: int) -> float:
        """Returns the largest ratio of an output's bias to its share of ε."""
        return float((self.controller.bias(self.finest, depth) / (BIAS_SHARE * self.run.tolerances)).max())

    def _variances(self, terms: Sequence[Term]) -> Array:
        """Returns the terms' variances, none below half of what the level before predicts for it.

        A small sample of a fine level can miss the few paths that carry its variance.
        """
        seen = np.array([self.run.read(term.tally, term.quantity).sample_variance for term in terms])
        rate = np.fmin(
            np.fmax(falling_rate(seen, self.hierarchy.refinement), SLOWEST_ORDER), _FASTEST_VARIANCE_RATE
        )
        floored = seen.copy()
        for level in range(2, len(seen)):
            floored[level] = np.maximum(
                seen[level], floored[level - 1] / (2 * self.hierarchy.refinement**rate)
            )
        # Sobol points keep only a share of the samples' variance, which a constant sample cannot show.
        effective = np.array([self.run.read(term.tally, term.quantity).variance for term in terms])
        share_kept = np.divide(effective, seen, out=np.ones_like(seen), where=seen > 0)
        variances: Array = np.array([[term.weight**2] for term in terms]) * share_kept * floored
        return variances

    def converge(self, depths: Callable[[int], Sequence[int]], add_level: Callable[[], None]) -> Sample:
        """Samples and adds levels until the bias and the standard error are within their shares of ε.

        `depths(levels)` are the depths of extrapolation to choose from, the preferred first. `add_level` is
        the caller's way to add a level, which may also move the base.
        """

        def best_depth() -> int:
            levels = self.finest - self.first + 1
            possible = (depth for depth in depths(levels) if depth < levels)
            return min(possible, key=lambda depth: max(self._excess_bias(depth), 1))

        while not self.controller.can_judge(self.finest):
            add_level()
        for slack in _PASSES:
            while True:
                self.depth = best_depth()
                if self._excess_bias(self.depth) <= 1 and self.controller.resolve_irregular(self.finest):
                    continue
                # More paths on the base alone tell nothing new about its bias, so that must be right first.
                has_no_corrections = self.finest == self.first
                if not has_no_corrections or self._excess_bias(self.depth) <= 1:
                    self._sample_to(slack)
                if self._excess_bias(self.depth) <= (1 if has_no_corrections else slack):
                    if self.controller.resolve_last(self.finest, self.base.cost):
                        continue
                    break
                if best_depth() == self.depth:
                    add_level()
        # Two grids cancel one term of the bias, so that is as far as the check can follow.
        depth = min(self.depth, 1)
        bias = self._estimated_bias(depth)
        self._hidden_bias = self.controller.check_on_far_grid(self.finest, bias, self.base.cost, depth)
        if self._hidden_bias.any() and not self.run.doubts:
            self._sample_to(1)
        return self.sample()

    def _sample_to(self, slack: float) -> None:
        terms = self.terms

        def target() -> Array:
            require_no_explosion(
                self.run, self.hierarchy.dynamics, self.base, self.controller.tallies[self.first :]
            )
            self.run.outputs.revise(means_of(terms))
            return slack * self.run.allowed_stderr(self.bias)

        def so_far() -> Estimate:
            return self.sample().estimate(self.run)

        model = self.controller.weak_error(self.finest, self.depth)
        levels_to_come = model.refinements_until(BIAS_SHARE * self.run.tolerances).max()
        grow(
            self.run,
            terms,
            target,
            so_far,
            variances=lambda: self._variances(terms),
            final_share=1 / slack,
            lacks_terms=bool(levels_to_come > _FEW_LEVELS),
        )

    def sample(self) -> Sample:
        terms, hierarchy = self.terms, self.hierarchy
        steps = [hierarchy.steps(level) for level in range(self.first, self.finest + 1)]
        settings = {
            "levels": len(steps),
            "refinement": hierarchy.refinement,
            "coarsest_steps": steps[0],
            "steps": steps[-1],
        }
        return Sample(
            terms,
            bias=self.bias,
            evidence=self.controller.evidence(self.finest, self.depth),
            settings=settings,
            details=level_table(self.run, terms, steps, hierarchy.refinement),
        )
