"""Signs, in the levels themselves, that their error bar or their bias cannot be vouched for."""

from collections.abc import Iterator

from vrcli.estimators.bias import is_stalled
from vrcli.estimators.multilevel.diagnostics import column, kurtosis
from vrcli.estimators.multilevel.levels import Levels

_FEWEST_EFFECTIVE_PATHS = 4
_LARGE_SHARE = 0.25
_NEGLIGIBLE = 1e-4


def doubts(levels: Levels) -> Iterator[str]:
    changes = levels.changes()
    if is_stalled(changes, levels.refinement) and abs(changes[-1].mean) > _NEGLIGIBLE * levels.run.accuracy:
        yield (
            "refining the time grid has not shrunk the changes in the mean as fast as 1/√steps, so the bias "
            "may be larger than estimated"
        )
    errors = column(levels.tallies, "stderr") ** 2
    for level, (tally, error) in enumerate(zip(levels.tallies, errors, strict=True)):
        independent = tally.sampling.scramblings == 1 or tally.variance[0] > tally.path_variance[0] / 4
        few = tally.paths < _FEWEST_EFFECTIVE_PATHS * (kurtosis(tally) or 0)
        if independent and few and error > _LARGE_SHARE * errors.sum():
            yield (
                f"a handful of the {tally.paths:,} paths on {levels.steps(level):,} steps carry nearly all "
                "the variance (a rare event or a heavy tail), so the error bar may be too narrow"
            )
