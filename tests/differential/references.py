"""A generated problem's true values and its ε. The values are kept on disk, outside the repository."""

import functools
import hashlib
import json
import os
from pathlib import Path

import platformdirs

from differential.backward import on_a_grid
from differential.draft import rounded
from differential.language import NoReference
from differential.model import Model
from differential.sampling import Reference, pilot, simulated, spreads

CACHE = platformdirs.user_cache_path("vrmc-differential")
_SOLVERS = ("trees", "language", "model", "noise", "simulator", "sampling", "backward", "references")
# ε is at least this many times a reference's uncertainty, which then adds at most 3% to a measured RMSE of ε.
_MARGIN = 4
# A pilot that only gives the spread and the range needs more paths, and may follow the problem less closely.
_PILOT_PATHS, _PILOT_ROUGHNESS = 1024, 0.6


def computed(problem):
    """Returns each output's `Reference`, or raises `NoReference`."""
    if problem.spread is not None:
        return {"value": Reference(problem.exact, 0.0, problem.spread)}
    model = Model(problem.config)
    if problem.route == "simulation":
        return simulated(model)
    found = pilot(model, _PILOT_PATHS, _PILOT_ROUGHNESS)
    if problem.route == "grid":
        return on_a_grid(model, found)
    return {"value": Reference(problem.exact, 0.0, spreads(found)["value"])}


@functools.cache
def _source_of_solvers():
    return b"".join(Path(__file__).with_name(f"{name}.py").read_bytes() for name in _SOLVERS)


def cached(problem, folder=CACHE):
    """Does as `computed`, once for each config and each version of the solvers."""
    key = json.dumps([problem.config, problem.route, problem.exact]).encode() + _source_of_solvers()
    file = folder / f"{hashlib.sha256(key).hexdigest()[:32]}.json"
    if not file.exists():
        try:
            found = computed(problem)
        except NoReference as reason:
            found = str(reason)
        folder.mkdir(parents=True, exist_ok=True)
        partial = file.with_suffix(f".{os.getpid()}")
        partial.write_text(json.dumps(found), "utf-8")
        partial.replace(file)
    found = json.loads(file.read_text("utf-8"))
    if isinstance(found, str):
        raise NoReference(found)
    return {name: Reference(*numbers) for name, numbers in found.items()}


def epsilon(problem, references):
    least = max(
        max(_MARGIN * known.uncertainty, problem.tightness * known.scale) for known in references.values()
    )
    # Rounding to two digits takes off at most 5%.
    return rounded(1.05 * least, 2)
