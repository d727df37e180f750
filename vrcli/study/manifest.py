"""Writing config.yaml and manifest.json: what was asked for, and what it ran on."""

import contextlib
import json
import platform
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml

from vrcli.config import Study
from vrcli.execution.executor import Executor
from vrcli.execution.resources import usable_cores
from vrcli.execution.version import code_version
from vrcli.files import replace_atomically
from vrcli.kernels.native import processor
from vrcli.plugin_files import files_in_use
from vrcli.study.folder import CONFIG, FORMAT, MANIFEST
from vrcli.study.plan import plan_entry

_PACKAGES = ("vrcli", "numpy", "sympy", "llvmlite")


def describe_study(folder: Path, study: Study, executor: Executor | None) -> None:
    manifest = {
        "format": FORMAT,
        "name": study.name,
        "description": study.description,
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {
            **{name: import_module(name).__version__ for name in _PACKAGES},
            "python": platform.python_version(),
            "code": code_version(),
        },
        "hardware": _hardware(),
        "executor": executor.kind if executor else "in-process",
        "workers": executor.size if executor else 1,
        "equations": list(study.equations),
        "plan": [plan_entry(cell) for cell in study.cells],
    }
    if files := files_in_use():
        manifest["plugins"] = [{"file": Path(file.path).name, "digest": file.digest} for file in files]
    if study.resolved.get("smoke") is True:
        manifest["smoke"] = True
    config = yaml.safe_dump(dict(study.resolved), allow_unicode=True, sort_keys=False, width=1000)
    replace_atomically(folder / CONFIG, config.encode())
    replace_atomically(folder / MANIFEST, json.dumps(manifest, indent=1).encode() + b"\n")


def _hardware() -> dict[str, Any]:
    name = platform.machine()
    with contextlib.suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        name = next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    return {
        "processor": name,
        "compiled_for": processor()[0],
        "cores": usable_cores(),
        "system": f"{platform.system()} {platform.machine()}",
    }
