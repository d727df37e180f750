"""`vrmc run` as a process of its own, to which bad things happen."""

import os
import signal

import psutil
import pytest
from study_support import STUDY, compute, finished, is_gone, lines, numbers, process, until, vrmc, written

ENDLESS = STUDY | {
    "epsilon": 0.1,
    "repetitions": 20_000,
    "estimators": {"smc": {"steps": 64, "paths": 50_000}},
}
WITH_SMALL_FILES = (
    "import resource, sys; sys.dont_write_bytecode = True;"
    "resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000)); from vrcli.cli import main; main()"
)


def endless(tmp_path):
    return process("-m", "vrcli", "run", written(tmp_path, ENDLESS), "--out", tmp_path, "--workers", 2)


def workers_of(child):
    children = psutil.Process(child.pid).children()
    return [each for each in children if not is_gone(each) and "popen_loky" in " ".join(each.cmdline())]


def assert_resumes(config, tmp_path):
    saved = lines(tmp_path / "growth")
    assert {run["status"] for run in saved} == {"ok"}
    config = config | {"repetitions": max(run["repetition"] for run in saved) + 3}
    assert compute(config, tmp_path).reused == len(saved)
    compute(config, tmp_path / "unbroken")
    assert numbers(tmp_path / "growth") == numbers(tmp_path / "unbroken" / "growth")
    assert len(lines(tmp_path / "growth")) == config["repetitions"]


@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "time limit"])
def test_a_killed_worker_is_replaced_and_an_interrupt_loses_nothing(tmp_path, interrupt):
    with endless(tmp_path) as child:
        until(lambda: lines(tmp_path / "growth"))
        victim, _ = workers_of(child)
        victim.kill()
        until(lambda: is_gone(victim) and len(workers_of(child)) == 2)
        family = psutil.Process(child.pid).children()
        # The replacement is still starting, which is when a worker is most easily upset.
        os.killpg(child.pid, interrupt)
        stdout, stderr = child.communicate()
    assert (child.returncode, stdout) == (130, "")
    *progress, last = stderr.splitlines()
    assert all(line.startswith("growth: ") for line in progress)
    assert f"{len(lines(tmp_path / 'growth')):,} of 20,000 runs are saved" in last
    until(lambda: all(map(is_gone, family)))
    assert_resumes(ENDLESS, tmp_path)


def test_a_second_writer_is_refused_and_a_killed_parent_leaves_no_orphan_or_lock(tmp_path):
    with endless(tmp_path) as child:
        until(lambda: lines(tmp_path / "growth"))
        family = psutil.Process(child.pid).children()
        assert len(workers_of(child)) == 2
        child.send_signal(signal.SIGSTOP)
        second = vrmc("run", tmp_path / "study.yaml", "--out", tmp_path)
        child.kill()
        until(lambda: all(map(is_gone, family)))
    assert second.exit_code == 2
    assert "another `vrmc run` is already writing" in second.stderr
    assert_resumes(ENDLESS, tmp_path)


def test_a_full_disk_is_reported_and_an_unwritable_cache_is_not_noticed(tmp_path):
    config = STUDY | {"epsilon": 0.1, "repetitions": 100}
    path = written(tmp_path, config)
    environment = os.environ | {"VRMC_CACHE_DIR": str(path / "not a folder")}
    result = finished("-c", WITH_SMALL_FILES, "run", path, "--out", tmp_path, "--workers", 1, env=environment)
    assert result.returncode == 1
    journal = tmp_path / "growth" / "runs.jsonl"
    assert (
        f"error: {journal}: File too large. {len(lines(journal.parent))} of 100 runs are saved"
        in result.stderr
    )
    assert "Traceback" not in result.stderr
    assert journal.read_bytes().endswith(b"}\n")
    assert_resumes(config, tmp_path)
