"""Checks that a Dask cluster runs the same code as this machine.

The functions that are sent to it are nested, so that they are pickled by value: the scheduler, and a worker
that lacks vrcli, can then read them.
"""

import asyncio
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from vrcli import __version__
from vrcli.errors import ConfigError
from vrcli.execution.remote import Outcome
from vrcli.execution.version import code_version, installed_plugins

_FIX = "Install the same environment on every machine."


def check_versions(client: Any) -> None:
    """Raises ConfigError if the scheduler or a worker differs from this machine."""
    # Dask's own figures come first: no function of ours can be sent to another Python.
    found = client.get_versions()
    for name, versions in {"the scheduler": found["scheduler"], **found["workers"]}.items():
        if difference := _difference(_essentials(found["client"]), _essentials(versions)):
            raise ConfigError(f"version mismatch: {name} has {difference}", _FIX)
    probe = _version_probe()
    for name, versions in client.run(probe, on_error="ignore").items():
        if difference := _difference(probe(), versions):
            raise ConfigError(f"version mismatch: the worker {name} has {difference}", _FIX)


def check_scheduler_version(address: str, timeout: float) -> None:
    """Raises ConfigError if another version of Dask answers there, with which a client may fail to start."""
    import distributed
    from distributed.versions import get_versions

    async def ask() -> Any:
        security = distributed.Security().get_connection_args("client")  # type: ignore[no-untyped-call]
        async with distributed.rpc(address, timeout=timeout, connection_args=security) as scheduler:  # type: ignore[no-untyped-call]
            return await asyncio.wait_for(scheduler.versions(), timeout)

    try:
        # In a thread, since a notebook's own already has an event loop.
        with ThreadPoolExecutor(1) as thread:
            theirs = _essentials(thread.submit(asyncio.run, ask()).result())
    except Exception:
        return  # Whatever is there is not a scheduler that can say.
    if difference := _difference(_essentials(get_versions()), theirs):
        raise ConfigError(f"version mismatch: the scheduler has {difference}", _FIX) from None


def worker_entry() -> Callable[[bytes, bytes], Outcome[Any]]:
    """Returns the function that runs a task on a worker, which may have joined since `check_versions`."""
    expected = code_version()
    plugins = [(each.package, each.version, each.mention) for each in installed_plugins()]

    def vrmc(function: bytes, task: bytes) -> "Outcome[Any]":
        from vrcli.execution import remote, version

        if version.code_version() != expected:
            raise RuntimeError(f"version mismatch: it does not have this machine's vrcli {__version__}")
        remote.prepare()
        outcome = remote.call(function, task)
        # After the call, which has imported them.
        for package, ours, mention in plugins:
            is_used = mention in function or mention in task
            if is_used and (package not in sys.modules or version.package_version(package) != ours):
                raise RuntimeError(
                    f"version mismatch: it does not have this machine's code of the plugin {package}. "
                    "Install it there, and restart the worker."
                )
        return outcome

    return vrmc


def _version_probe() -> Callable[[], dict[str, str]]:
    def versions() -> dict[str, str]:
        try:
            import vrcli
            from vrcli.execution import remote, version

            remote.prepare()
        except ImportError:
            return {}
        libraries = {name: sys.modules[name].__version__ for name in ("sympy", "llvmlite")}
        return {"vrcli": f"{vrcli.__version__} (code {version.code_version()[:8]})", **libraries}

    return versions


def _essentials(versions: dict[str, Any]) -> dict[str, str]:
    packages = versions["packages"]
    return {"Python": ".".join(packages["python"].split(".")[:2]), "Dask": packages["distributed"]}


def _difference(ours: dict[str, str], theirs: dict[str, str]) -> str:
    differing = (name for name in ours if theirs.get(name) != ours[name])
    if (name := next(differing, None)) is None:
        return ""
    found = f"{name} {theirs[name]}" if name in theirs else f"no {name}"
    return f"{found}, and this machine has {name} {ours[name]}"
