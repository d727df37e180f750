"""`vrcli.run` and `vrcli.estimate`: the two commands as functions. They import what they need when called."""

import json
import os
import time
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from vrcli.config.document import Source
    from vrcli.estimators import Estimate
    from vrcli.report import Report

Overrides = Mapping[str, Any] | Iterable[str] | str


def run(
    config: "Source",
    *,
    out: str | os.PathLike[str] = "results",
    set: Overrides = (),
    only: Iterable[str] | str = (),
    workers: int | None = None,
    scheduler: str | None = None,
    smoke: bool = False,
    fresh: bool = False,
    quiet: bool = False,
) -> "Report":
    """Run a study into `out`/<name>, reusing the runs that are there, and return its report.

    `config` is a path or a mapping, and `set` maps dotted keys to values. Bad input raises ConfigError.
    A run that fails raises nothing: it is recorded, and listed in the report's `failures`.
    """
    from threadpoolctl import threadpool_limits

    from vrcli.display.progress import Display
    from vrcli.execution.opening import open_executor
    from vrcli.report import write_report
    from vrcli.study.runner import claim, run_study, select

    selection = select(config, _assignments(set), _several(only), smoke)
    for message in selection.warnings:
        warnings.warn(message, stacklevel=2)
    folder = Path(out) / selection.study.name
    with open_executor(workers, scheduler) as executor, claim(folder), threadpool_limits(1):
        with Display(selection.study.name, quiet) as display:
            run_study(selection, folder, executor, fresh, display)
        return write_report(folder)


def estimate(
    config: "Source",
    epsilon: float | str = "0.1%",
    *,
    max_seconds: float | None = None,
    method: str = "auto",
    set: Overrides = (),
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
) -> "Estimate":
    """One answer with an RMSE of at most `epsilon`; its `warnings` say if that cannot be vouched for.

    An `epsilon` such as "0.1%" is relative to each output. With `max_seconds`, the call ends near that time
    with the best answer that fits. Bad input raises ConfigError, and a run that has no honest answer
    RunError. After Ctrl-C, the KeyboardInterrupt's `so_far` is the answer so far, or None.
    """
    began = time.monotonic()
    from threadpoolctl import threadpool_limits

    from vrcli.config import load_request
    from vrcli.config.request import read_max_seconds
    from vrcli.display.progress import Display
    from vrcli.execution.opening import open_executor
    from vrcli.study.single import answer

    max_seconds = read_max_seconds(max_seconds)
    cell = load_request(config, epsilon, method, _assignments(set))
    with (
        open_executor(workers, scheduler) as executor,
        threadpool_limits(1),
        Display("estimate", quiet) as display,
    ):
        return answer(cell, executor, display, max_seconds, began)


def _several(values: Iterable[str] | str) -> list[str]:
    return [values] if isinstance(values, str) else list(values)


def _assignments(overrides: Overrides) -> list[str]:
    """As `--set` takes them. JSON is also YAML."""
    if not isinstance(overrides, Mapping):
        return _several(overrides)
    return [
        f"{key}={json.dumps(value, ensure_ascii=False, default=_from_numpy)}"
        for key, value in overrides.items()
    ]


def _from_numpy(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
