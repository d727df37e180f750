"""A reading is what the terms of a multilevel sum say about each derivative: its value and its errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vrcli.adaptation.context import TRUSTED_STEPS
from vrcli.adaptation.estimate import OutputEstimate
from vrcli.adaptation.weak_error import Corrections, fit_weak_error
from vrcli.kernels import LANES, Array
from vrcli.sensitivities.chain_rule import ChainRule
from vrcli.sensitivities.pathwise import SHORT_STEP
from vrcli.sensitivities.terms import Term

# A difference changes by 3 times its bias when its step doubles. This share allows for orders down to 1.6.
_SHARE_OF_CHANGE = 1 / 2
# Short differences, of paths or of a scheme's tables, leave about this share of a derivative.
_TRUNCATION = 10 * SHORT_STEP
# A value is rounded by about this share of itself, which a difference divides by its step.
_ROUNDING = 1e-15
# Entries are judged by at least these shares of the largest. Most of a table is hardly visited.
_SHARE_IN_A_LIST, _SHARE_IN_A_TABLE = 0.1, 1.0
# No derivative is credited with a higher weak order than this.
_HIGHEST_ORDER = 2.0
# A shorter step is noisier for good, and the bias of a difference is looked at many times. So it must be this
# many standard errors from 0.
_SURE = 4


@dataclass(frozen=True, eq=False)
class Reading:
    """Arrays are by (derivative, output), after any axis for the terms. Derivative 0 is the output itself.

    `may_move` says whether a derivative's inputs reach the outputs at all.
    """

    terms: Sequence[Term]
    may_move: np.ndarray

    @property
    def chain_rule(self) -> ChainRule:
        return self.terms[0].sampler.chain_rule

    @property
    def steps(self) -> Array:
        return self.terms[0].sampler.recipe.steps

    @property
    def scales(self) -> Array:
        return self.terms[0].sampler.scales

    @cached_property
    def sizes(self) -> Array:
        """The size that a derivative's error is judged by. For an entry, its largest sibling counts too."""
        sampler, sizes = self.terms[0].sampler, abs(self.estimate)
        for names, rows in sampler.recipe.families.items():
            is_table = not sampler.chains[0].problem.tables.keys().isdisjoint(names)
            share = _SHARE_IN_A_TABLE if is_table else _SHARE_IN_A_LIST
            sizes[rows] = np.maximum(sizes[rows], share * sizes[rows].max(axis=0))
        return sizes

    @cached_property
    def _total(self) -> Array:
        return sum((term.means.mean(axis=-1, keepdims=True) for term in self.terms), np.zeros(1))

    @cached_property
    def _by_widening(self) -> Array:
        return self.chain_rule(self._total)

    def _linearised(self, change: Array) -> Array:
        """Returns the effect of a change in the expectations. On a scrambling's, this is the jackknife."""
        if self.chain_rule.is_identity:
            return change
        widenings = len(change)
        return (
            self.chain_rule(self._total[:widenings] + change / LANES) - self._by_widening[:widenings]
        ) * LANES

    def _spread(self, means: Array) -> Array:
        """Returns each scrambling's deviation, scaled so that their squares add up to the mean's variance."""
        changes = self._linearised(means - means.mean(axis=-1, keepdims=True))
        spread: Array = (changes - changes.mean(axis=-1, keepdims=True)) / np.sqrt(LANES * (LANES - 1))
        return spread

    @cached_property
    def _deviations(self) -> Array:
        return np.array([self._spread(term.means) for term in self.terms])

    @property
    def estimate(self) -> Array:
        return self._by_widening[0, ..., 0]

    @cached_property
    def variances(self) -> Array:
        """The variance of each term's mean, which is not believed to fall faster than paths⁻²."""
        variances: Array = (self._deviations[:, 0] ** 2).sum(axis=-1)
        for variance, term in zip(variances, self.terms, strict=True):
            np.maximum(variance, (self._spread(term.earlier[:1])[0] ** 2).sum(axis=-1) / 4, out=variance)
        variances[0] = np.where(self._is_unseen(variances[0]), self._one_path**2, variances[0])
        return variances

    @cached_property
    def _one_path(self) -> Array:
        """What one path would add if its value changed by the size of the output."""
        size = np.where(self.estimate[0] != 0, abs(self.estimate[0]), 1.0)
        change: Array = (
            size / np.where(self.steps > 0, self.steps, self.scales)[:, None] / self.terms[0].paths
        )
        return change

    def _is_unseen(self, variance: Array) -> np.ndarray:
        """Scramblings that agree on random paths may all have missed the event that a derivative rests on."""
        agree = np.sqrt(variance) <= self._rounding
        is_random = not agree[0].all() or not self.estimate[0].all()
        is_suspect = (self.estimate == 0) | (self.steps > 0)[:, None]
        return np.asarray(is_random & agree & is_suspect & self.may_move[:, None])

    @cached_property
    def _rounding(self) -> Array:
        return np.asarray(_ROUNDING * abs(self.estimate[0]) / self.terms[0].sampler.divisors[:, None])

    @cached_property
    def stderr(self) -> Array:
        stderr: Array = np.sqrt(self.variances.sum(axis=0))
        return stderr

    @property
    def largest_share(self) -> Array:
        """The share of each variance that comes from a single scrambling of a single term."""
        largest, total = (self._deviations[:, 0] ** 2).max(axis=(0, -1)), self.stderr**2
        share: Array = np.divide(largest, total, out=np.zeros_like(total), where=total > 0)
        return share

    @cached_property
    def widening_change(self) -> tuple[Array, Array]:
        """How much a difference changes at twice its step, and the standard error of that."""
        changes = self._deviations[:, -1] - self._deviations[:, 0]
        return abs(self._by_widening[-1, ..., 0] - self.estimate), np.sqrt((changes**2).sum(axis=(0, -1)))

    @property
    def differencing_bias(self) -> Array:
        return _SHARE_OF_CHANGE * self.widening_change[0]

    @property
    def has_differencing_bias(self) -> np.ndarray:
        """Whether twice the step surely changes a difference."""
        change, noise = self.widening_change
        return change > _SURE * noise + self._rounding

    @cached_property
    def _corrections(self) -> Corrections:
        """The change in each derivative of each output, as one axis, from each grid to the next."""
        levels = self.terms[1:]
        means = [self._linearised(term.means.mean(axis=-1, keepdims=True))[0].ravel() for term in levels]
        finest = [term.finest.times for term in levels]
        return Corrections(
            np.array(means),
            np.sqrt(self.variances[1:]).reshape(len(levels), -1),
            first_trusted=sum(not is_trusted(times) for times in finest),
        )

    @cached_property
    def time_step_bias(self) -> Array:
        if len(self.terms) == 1:
            return np.zeros_like(self.estimate)
        order = min(self.terms[0].sampler.chains[0].dynamics.weak_order, _HIGHEST_ORDER)
        model = fit_weak_error(self._corrections, np.full(self.estimate.size, order))
        return model.bias.reshape(self.estimate.shape)

    @cached_property
    def bias(self) -> Array:
        numerical = (_TRUNCATION * abs(self.estimate) + self._rounding) * self.may_move[:, None]
        bias: Array = self.differencing_bias + self.time_step_bias + numerical
        return bias

    @cached_property
    def error(self) -> Array:
        """About a quarter of the width of the interval."""
        return self.stderr + self.bias / 2

    def estimates(self, further_bias: Array | float) -> list[list[OutputEstimate]]:
        """Returns each output's derivatives. The degrees of freedom are Welch and Satterthwaite's."""
        with np.errstate(all="ignore"):
            shares = np.nan_to_num(self.variances / self.stderr**2, nan=1 / len(self.terms))
            skewness = np.nan_to_num(
                (self._deviations[:, 0] ** 3).sum(axis=(0, -1)) / self.stderr**3, posinf=0, neginf=0
            )
        freedom = (LANES - 1) / (shares**2).sum(axis=0)
        numbers = np.stack([self.estimate, self.stderr, self.bias + further_bias, freedom, skewness])
        return [[OutputEstimate(*each) for each in output] for output in numbers.T.tolist()]


def is_trusted(times: Array) -> bool:
    """Returns whether a grid is fine enough for a small correction to mean a small bias."""
    return bool(np.diff(times).max() * TRUSTED_STEPS <= times[-1] * (1 + 1e-9))
