"""Other machines: no flock, CPU quotas, batch schedulers, hardened kernels and open spreadsheets."""

import errno
import fcntl
import json
import math
import os
import platform
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from study_support import PROBLEM, finished, process, until, vrmc, written
from support import ROOT

from vrcli import load
from vrcli.display import progress
from vrcli.errors import ConfigError, RunError
from vrcli.execution import resources
from vrcli.kernels import direction_numbers, native, tiles
from vrcli.study import lock
from vrcli.study.runner import claim

HOLDING_A_LEASE = """
import sys, pathlib
from vrcli.study import lock
lock._flock = lambda descriptor: False
with lock.locked(pathlib.Path(sys.argv[1])):
    print("held", flush=True)
    sys.stdin.read()
"""
FREQUENT_PROGRESS = """
from vrcli.cli import main
from vrcli.display import progress
progress._MOST_SECONDS_BETWEEN_LINES = 0.1
main()
"""
COUNTING_PAGE_FAULTS = """
import resource, numpy as np
from vrcli.execution import remote

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        np.ones(1 << 17)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

slow = faults()
remote.prepare()
print(slow, faults())
"""


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)


def is_locked(folder):
    try:
        with claim(folder):
            return False
    except ConfigError as error:
        assert "already writing" in str(error)
        return True


def test_without_flock_a_killed_run_leaves_no_lock(tmp_path, no_flock):
    with process("-c", HOLDING_A_LEASE, tmp_path, stdin=-1) as child:
        assert child.stdout.readline() == "held\n"
        assert is_locked(tmp_path)
        child.kill()
    assert not is_locked(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == [".lock"]


def test_without_flock_another_machine_holds_a_folder_while_it_renews_its_lease(tmp_path, no_flock):
    lease = tmp_path / ".lock.elsewhere"
    lease.write_text(json.dumps({"host": "another node", "pid": os.getpid(), "started": 0}))
    assert is_locked(tmp_path)
    os.utime(lease, (time.time() - 2 * lock.LEASE_SECONDS,) * 2)
    assert not is_locked(tmp_path)


def test_a_lease_is_renewed(tmp_path, no_flock, monkeypatch):
    monkeypatch.setattr(lock, "_RENEWAL_SECONDS", 0.01)
    with claim(tmp_path):
        (lease,) = tmp_path.glob(".lock.*")
        os.utime(lease, (0, 0))
        assert until(lambda: lease.stat().st_mtime > 0)


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Puts this process in control groups that have these files."""

    def enter(membership, files):
        for name, text in (files | {"membership": membership}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
        monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")

    return enter


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/job/step", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ("3:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        ("3:cpu:/job", {"cpu/job/cpu.cfs_quota_us": "200000", "cpu/job/cpu.cfs_period_us": "100000"}, 2),
    ],
)
def test_cpu_quotas_limit_the_workers(container, monkeypatch, membership, files, expected):
    container(membership, files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert resources.usable_cores() == expected


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/",
            {"memory.max": 5_000_000, "memory.current": 4_000_000, "memory.stat": "inactive_file 600000"},
        ),
        ("0::/job/step", {"job/memory.max": 1_600_000, "job/step/memory.max": "max"}),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2_000_000, "memory/memory.usage_in_bytes": 400_000}),
    ],
)
def test_sample_paths_keep_to_half_of_what_a_container_has_left(container, membership, files):
    container(membership, files)
    with pytest.raises(ConfigError, match="at most 1,000 paths"):
        load(PROBLEM).paths(1001, 99)


OVERLAPPING_RUNS = """
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_info
from vrcli.execution.blas import one_blas_thread

first, second, other_thread = one_blas_thread(), one_blas_thread(), ThreadPoolExecutor(1)
before = threadpool_info()
first.__enter__()
other_thread.submit(second.__enter__).result()
first.__exit__(None, None, None)
assert all(library["num_threads"] == 1 for library in other_thread.submit(threadpool_info).result())
other_thread.submit(second.__exit__, None, None, None).result()
assert threadpool_info() == before
"""


def test_overlapping_runs_hold_the_blas_at_one_thread_until_the_last_ends():
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", OVERLAPPING_RUNS], env=environment, check=True)


def test_forbidden_executable_memory_is_explained(monkeypatch):
    def refuse():
        raise OSError(errno.EACCES, "cannot allocate executable memory")

    monkeypatch.setattr(native.llvm, "check_jit_execution", refuse)
    with pytest.raises(RunError, match="forbids executable memory"):
        native._engine.__wrapped__()


def test_the_processor_may_be_called_native():
    program = (
        "import os; from vrcli.kernels import native; print(native.processor(), os.getenv('NUMBA_CPU_NAME'))"
    )
    host = native.llvm.get_host_cpu_name(), native.llvm.get_host_cpu_features().flatten()
    assert finished("-c", program, env=os.environ | {"NUMBA_CPU_NAME": "native"}).stdout == f"{host} None\n"


def test_an_unknown_processor_is_refused(monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_NAME", "abacus")
    with pytest.raises(ConfigError, match="NUMBA_CPU_NAME is 'abacus'"):
        native.processor.__wrapped__()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_a_worker_under_dasks_nanny_does_not_fault_in_each_tile():
    import dask.config
    import distributed  # noqa: F401  (it brings the nanny's defaults)

    nanny = {
        name: str(value) for name, value in dask.config.get("distributed.nanny.pre-spawn-environ").items()
    }
    before, after = map(int, finished("-c", COUNTING_PAGE_FAULTS, env=os.environ | nanny).stdout.split())
    assert after < before / 10


def test_sigterm_prints_the_answer_so_far_and_a_pipe_sees_progress(tmp_path):
    arguments = ("estimate", written(tmp_path, PROBLEM), "-e", "1e-7", "--method", "smc", "--json")
    with process("-c", FREQUENT_PROGRESS, *arguments, "--set", "scheme=exact", "--workers", 2) as child:
        until(lambda: "±" in child.stderr.readline() and psutil.Process(child.pid).children())
        os.killpg(child.pid, signal.SIGTERM)
        stdout, stderr = child.communicate()
    found = json.loads(stdout)
    assert child.returncode == 130
    assert abs(found["estimate"] - math.exp(0.1)) < 5 * found["stderr"]
    assert "interrupted at an RMSE" in stderr
    assert "leaked" not in stderr and "Traceback" not in stderr


def test_progress_is_shown_though_the_work_reports_nothing(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 0.01)
    with progress.Display("silent", quiet=False), progress.Display("quiet", quiet=True):
        assert until(lambda: capsys.readouterr().err) == "silent: starting\n"


def test_a_summary_that_is_open_in_a_spreadsheet_costs_no_other_output(tmp_path, monkeypatch):
    def as_on_windows(draft, target):
        if target.name == "summary.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        os.replace(draft, target)  # noqa: PTH105

    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "format_1", tmp_path / "stored")
    monkeypatch.setattr(Path, "replace", as_on_windows)
    result = vrmc("report", folder)
    assert result.exit_code == 0
    assert "summary.csv is out of date" in result.stderr
    assert "mlmc" in result.stdout
    assert all((folder / name).stat().st_size for name in ("slopes.csv", "complexity.png", "report.html"))
    assert not list(folder.glob("*.tmp"))


@pytest.mark.parametrize("change", [("_SCIPY_FILE", "moved.npz"), ("_SCIPY_FILE_DIGEST", "changed")])
def test_sobol_points_do_not_need_scipys_private_file(monkeypatch, change):
    usual = direction_numbers._recurrences()
    monkeypatch.setattr(direction_numbers, *change)
    assert direction_numbers._from_known_file() is None
    assert direction_numbers._recurrences.__wrapped__() == usual


def test_an_address_is_numpys_even_if_the_header_cannot_be_read(monkeypatch):
    view = np.empty((3, 5))[1:, 2:]
    assert tiles.address(view) == view.ctypes.data
    monkeypatch.setattr(tiles, "_address_from_header", lambda array: 0)
    assert tiles._address_reader()(view) == view.ctypes.data


def test_an_estimate_loads_only_the_method_that_is_asked_for(tmp_path):
    program = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules)); import vrcli.cli as c; c.main()"
    )
    result = finished("-c", program, "estimate", written(tmp_path, PROBLEM), "-e", 0.1, "--method", "smc")
    loaded = set(result.stdout.split())
    assert "vrcli.estimators.smc" in loaded
    assert not loaded & {"vrcli.estimators.auto", "vrcli.estimators.stopping", "vrcli.estimators.gradient"}


def test_the_wait_for_a_first_line_counts_from_the_start_of_the_command(capsys):
    with progress.Display("late", quiet=False, since=time.monotonic() - progress._FIRST_LINE_SECONDS):
        assert until(lambda: capsys.readouterr().err) == "late: starting\n"
