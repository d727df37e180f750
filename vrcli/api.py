"""These are the public functions: `run`, `estimate` and `load`. They import what they need when called."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vrcli.errors import RunError
from vrcli.interface.model import Model, Wrt, several

if TYPE_CHECKING:
    from vrcli.config.document import Source
    from vrcli.config.request import Request
    from vrcli.estimators import Estimate
    from vrcli.report import Report

Overrides = Mapping[str, Any] | Iterable[str] | str | None


def run(
    config: "Source",
    *,
    out: str | os.PathLike[str] = "results",
    set: Overrides = (),
    only: Iterable[str] | str | None = (),
    workers: int | None = None,
    scheduler: str | None = None,
    smoke: bool = False,
    fresh: bool = False,
    strict: bool = False,
    quiet: bool = False,
) -> "Report":
    """Run a study into `out`/<name>, reusing the runs that are there, and return its report.

    `config` is a path or a mapping, and `set` maps dotted keys to values. Bad input raises ConfigError.
    A run that fails raises nothing: it is recorded, and listed in the report's `failures`. With `strict`
    it raises RunError once the report is written, as do a missed ε and estimators that disagree.
    """
    from vrcli.display.progress import Display
    from vrcli.execution.blas import one_blas_thread
    from vrcli.execution.opening import open_executor
    from vrcli.report import write_report
    from vrcli.study.runner import claim, run_study, select

    selection = select(config, _assignments(set), several(only or ()), smoke)
    for message in selection.warnings:
        warnings.warn(message, stacklevel=2)
    folder = Path(out) / selection.study.name
    with open_executor(workers, scheduler) as executor, claim(folder), one_blas_thread():
        with Display(selection.study.name, quiet) as display:
            counts = run_study(selection, folder, executor, fresh, display)
        report = write_report(folder)
    if strict:
        if counts.failures:
            raise RunError(f"{counts.failures[0].cell} failed: {counts.failures[0].error}")
        report.require_accuracy({cell.label for cell in selection.cells})
    return report


def estimate(
    config: "Source",
    epsilon: float | str = "0.1%",
    *,
    wrt: Wrt | None = None,
    max_seconds: float | None = None,
    method: str = "auto",
    set: Overrides = (),
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
) -> "Estimate":
    """One answer with an RMSE of at most `epsilon`; its `warnings` say if that cannot be vouched for.

    An `epsilon` such as "0.1%" is relative to each output. `wrt` names the derivatives to take, in place of
    the config's own. With `max_seconds`, the call ends near that time with the best answer that fits. Bad
    input raises ConfigError, and a run that has no honest answer RunError. After Ctrl-C, the
    KeyboardInterrupt's `so_far` is the answer so far, or None.
    """
    model = Model(_request(config, set))
    return model.estimate(
        epsilon,
        wrt=wrt,
        max_seconds=max_seconds,
        method=method,
        workers=workers,
        scheduler=scheduler,
        quiet=quiet,
    )


def load(config: "Source", *, set: Overrides = ()) -> Model:
    """Read and check a config once, for any number of answers, plans and sample paths.

    `config` is a path or a mapping, and `set` maps dotted keys to values. Bad input raises ConfigError.
    """
    request = _request(config, set)
    _ = request.any_problem
    return Model(request)


def _request(config: "Source", overrides: Overrides) -> "Request":
    from vrcli.config.request import Request

    return Request(config, _assignments(overrides))


def _assignments(overrides: Overrides) -> list[str]:
    """As `--set` takes them. JSON is also YAML."""
    if not isinstance(overrides, Mapping):
        return several(overrides or ())
    return [
        f"{key}={json.dumps(value, ensure_ascii=False, default=_for_json)}"
        for key, value in overrides.items()
    ]


def _for_json(value: Any) -> Any:
    from vrcli.config.document import from_numpy

    return from_numpy(value) if hasattr(value, "tolist") else str(value)
