"""A real Dask scheduler and workers, all on 127.0.0.1."""

import contextlib
import json
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import study_support
from study_support import PROBLEM, STUDY, compute, lines, numbers, process, scripted, until, vrmc, written
from support import ROOT

import vrcli
from vrcli.config import load_request
from vrcli.config.plugins import plugins
from vrcli.display.watcher import Watcher
from vrcli.errors import ConfigError
from vrcli.execution import cluster
from vrcli.execution.executor import ClusterLost
from vrcli.execution.opening import open_executor
from vrcli.simulation import tally
from vrcli.study.single import answer

LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def dask(*arguments, folder):
    return process(
        "-m", "dask", *arguments, *LOCAL, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )


def address_in(file):
    with contextlib.suppress(FileNotFoundError, ValueError):
        return json.loads(file.read_text())["address"]


def refusal(address):
    with pytest.raises(ConfigError) as caught, open_executor(scheduler=address):
        pass
    return str(caught.value)


def test_a_cluster_from_start_to_end(tmp_path, monkeypatch):
    """One test, since a cluster takes seconds to start."""
    monkeypatch.setenv("PYTHONPATH", ":".join(sys.path))
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 60)
    file = tmp_path / "scheduler.json"
    with contextlib.ExitStack() as stack:
        scheduler = stack.enter_context(
            dask("scheduler", "--port", 0, "--scheduler-file", file, folder=tmp_path)
        )
        address = until(lambda: address_in(file))
        monkeypatch.setattr(cluster, "FIRST_WORKER_SECONDS", 0.2)
        assert "has no workers" in refusal(address)

        monkeypatch.setattr(cluster, "FIRST_WORKER_SECONDS", 180)
        workers = []
        for name in ("first", "second"):
            (home := tmp_path / name).mkdir()
            monkeypatch.setenv("VRMC_CACHE_DIR", str(home))
            options = ("--nthreads", 1, "--no-nanny", "--local-directory", home)
            workers.append(stack.enter_context(dask("worker", address, *options, folder=home)))
        with monkeypatch.context() as patch:
            patch.setattr(vrcli, "__version__", "0.0.0")
            assert "version mismatch" in refusal(address)

        executor = stack.enter_context(open_executor(scheduler=address))
        until(lambda: executor.wait([]) or executor.size == 2)
        check_estimates(executor, tmp_path, monkeypatch)

        config = STUDY | {"epsilon": 0.1, "estimators": {"scripted": {"dies_unless": str(tmp_path / "died")}}}
        with scripted():
            done = compute(config, tmp_path, executor)
        assert (done.computed, done.failures) == (3, [])
        until(lambda: any(worker.poll() for worker in workers))

        scheduler.kill()
        with pytest.raises(ClusterLost, match="lost the connection"):
            compute(STUDY, tmp_path, executor)
        assert len(lines(tmp_path / "growth")) == 3


def check_estimates(executor, tmp_path, monkeypatch):
    config = STUDY | {"estimators": STUDY["estimators"] | {"mlmc": {}}}
    compute(config, tmp_path / "here")
    assert compute(config, tmp_path / "there", executor).computed == 12
    assert numbers(tmp_path / "there" / "growth") == numbers(tmp_path / "here" / "growth")
    assert all(run["cpu_seconds"] > 0 for run in lines(tmp_path / "there" / "growth"))

    monkeypatch.setattr(tally, "BLOCK_COST", 3e7)
    shared = []
    monkeypatch.setattr(executor, "share", lambda f, share=executor.share: shared.append(f) or share(f))
    cell = load_request(PROBLEM, 3e-4, "smc")
    here, there = answer(cell, None, Watcher()), answer(cell, executor, Watcher())
    assert shared
    assert (here.estimate, here.stderr, here.cost) == (there.estimate, there.stderr, there.cost)

    # Workers get a table's numbers with the problem, so its file may be gone.
    (file := tmp_path / "rates.csv").write_text("0,1\n1,3\n")
    jumps = [{"rate": "h(t)", "pay": "exponential(1)"}]
    cell = load_request(PROBLEM | {"tables": {"h": {"file": str(file)}}, "events": jumps}, 5e-3, "smc")
    file.unlink()
    shared.clear()
    assert answer(cell, executor, Watcher()).estimate == answer(cell, None, Watcher()).estimate
    assert shared

    # So may a plugin file, and a worker that has run one version of it then runs the next.
    source = (ROOT / "examples" / "own_method" / "tamed_euler.py").read_text("utf-8")
    for shift in (0, 100):
        (file := tmp_path / "tamed.py").write_text(source.replace("x + mu", f"x + {shift} + mu"), "utf-8")
        with plugins([file]):
            file.unlink()
            compute(STUDY | {"scheme": "tamed_euler"}, tmp_path / "tamed", executor)
    runs = lines(tmp_path / "tamed" / "growth")
    assert [run["estimate"] > 400 for run in runs] == [False] * 6 + [True] * 6


def test_an_unreachable_scheduler_is_refused_before_anything_is_written(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        result = vrmc("run", written(tmp_path, STUDY), "--out", tmp_path, "--scheduler", address)
    assert result.exit_code == 2
    assert f"cannot reach a Dask scheduler at {address}" in result.stderr
    assert not (tmp_path / "growth").exists()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "vrcli[cluster]" in refusal("tcp://127.0.0.1:0")


@pytest.fixture
def scheduler():
    """A cluster with no workers, whose scheduler is in this process."""
    import distributed

    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **options) as local:
        yield local


def test_a_scheduler_too_old_to_connect_to_is_not_called_a_wrong_address(scheduler):
    from distributed.versions import get_versions

    def identity(**_):
        raise TypeError("identity() got an unexpected keyword argument 'n_workers'")

    old = get_versions()
    old["packages"]["distributed"] = "2021.1.0"
    scheduler.scheduler.handlers |= {"identity": identity, "versions": lambda: old}
    assert "version mismatch: the scheduler has Dask 2021.1.0" in refusal(scheduler.scheduler_address)


def test_a_worker_with_an_old_plugin_or_no_memory_left_stops_the_study(scheduler, tmp_path, monkeypatch):
    """The worker has a nanny, as it does by default."""
    import distributed

    def pause(dask_worker):
        dask_worker.memory_manager.memory_pause_fraction = 1e-6

    (tmp_path / "theirs").mkdir()
    source = Path(study_support.__file__).read_text("utf-8")
    (tmp_path / "theirs" / "study_support.py").write_text(source + "\nEDITED = True\n", "utf-8")
    monkeypatch.setenv("PYTHONPATH", ":".join([str(tmp_path / "theirs"), *sys.path]))
    monkeypatch.setattr(cluster, "FIRST_WORKER_SECONDS", 180)
    monkeypatch.setattr(cluster, "PAUSED_SECONDS", 1)
    address = scheduler.scheduler_address
    options = ("--nthreads", 1, "--memory-limit", "2GB", "--local-directory", tmp_path)
    with dask("worker", address, *options, folder=tmp_path), open_executor(scheduler=address) as executor:
        with scripted():
            with pytest.raises(ClusterLost, match="code of the plugin study_support"):
                compute(STUDY | {"estimators": {"scripted": {}}}, tmp_path, executor)
            assert lines(tmp_path / "growth") == []
            assert compute(STUDY, tmp_path, executor).computed == 6

        with distributed.Client(address, set_as_default=False) as client:
            client.run(pause)
        until(lambda: not scheduler.scheduler.running)
        with pytest.raises(ClusterLost, match=r"paused the worker .* memory limit of 2 GB"):
            compute(STUDY | {"seed": 1}, tmp_path, executor)
        monkeypatch.setattr(cluster, "FIRST_WORKER_SECONDS", 0.2)
        assert "paused the worker" in refusal(address)
