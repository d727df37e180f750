"""A martingale control variate is fitted for the base grid if the run is long enough to repay the fit."""

from vrcli.adaptation.hierarchy import GridHierarchy
from vrcli.errors import ConfigError, NonFiniteError, RunError
from vrcli.estimators.run import Run
from vrcli.estimators.single_grid import Prepared

# With fewer training paths than this, the fit is mostly noise.
_FEWEST_TRAINING_PATHS = 512
# More than this many no longer improve it.
_MOST_TRAINING_PATHS = 1 << 15
# A longer grid's control variate is fitted on a coarser one, where the same work buys many more paths.
_MOST_TRAINING_STEPS = 64
# The training paths are held in memory, up to 128 MiB of them.
_TRAINING_FLOATS = 1 << 24
# A fit costs about this many times as much as simulating its training paths.
_TRAINING_FACTOR = 60
# It takes about 0.1 s of Python besides, which is as long as this many counted operations.
_TRAINING_OVERHEAD = 1e9
# Training paths come in multiples of this, so that no tile is left nearly empty.
_TRAINING_TILE = 256


def fitted_control_variate(run: Run, hierarchy: GridHierarchy, level: int, budget: float) -> Prepared | None:
    """Returns a sampler for that level, or None if `budget` counted operations buy no useful fit."""
    training_level = level
    while training_level and hierarchy.steps(training_level) > _MOST_TRAINING_STEPS:
        training_level -= 1
    chain = hierarchy.chain(training_level)
    affordable = (budget - _TRAINING_OVERHEAD) / (_TRAINING_FACTOR * chain.steps * chain.cost_per_step)
    storable = _TRAINING_FLOATS / (chain.floats_per_path + chain.steps * len(chain.origin))
    paths = int(min(affordable, storable, _MOST_TRAINING_PATHS))
    if chain.steps < 2 or paths < _FEWEST_TRAINING_PATHS:
        return None

    # Imported here, as most runs are too short to come so far.
    from vrcli.estimators.control.martingale import Controlled
    from vrcli.estimators.control.refined import RefinedControlVariate

    method = RefinedControlVariate(
        scheme=chain.dynamics.scheme.name,
        bridge=bool(chain.dynamics.bridged),
        training_paths=paths - paths % _TRAINING_TILE,
    )
    try:
        method.check(chain.problem, run.accuracy)
        prepared = method.prepare(run.phase("fit"), chain)
    except NonFiniteError:
        raise
    except (ConfigError, RunError):
        return None  # the problem has a feature that the method lacks, or the fit is too large
    assert isinstance(prepared.sampler, Controlled)
    sampler = prepared.sampler.on_finer(hierarchy.chain(level))
    return Prepared(sampler, {"control_variate": "refined_cv", **prepared.settings})
