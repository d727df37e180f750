"""Real worker processes, driven from this one."""

import functools
import os
import sys

import psutil
import pytest
from study_support import (
    PROBLEM,
    STUDY,
    block,
    compute,
    die_unless,
    lines,
    numbers,
    scripted,
    two_workers,
    until,
)
from support import chain_of, shipped
from threadpoolctl import threadpool_info

from vrcli.config import load_request
from vrcli.display.watcher import Watcher
from vrcli.errors import NonFiniteError
from vrcli.kernels import compile_kernel
from vrcli.kernels.streams import Stream
from vrcli.meter import Meter, charge
from vrcli.simulation import tally
from vrcli.simulation.workers import BLOCK_COST, spread
from vrcli.study.single import answer


@pytest.fixture(scope="module")
def pool():
    with two_workers() as executor, scripted():
        yield executor


@pytest.fixture
def ready(pool):
    """With a worker that has started, so that it gets blocks."""
    until(lambda: len(set(pool.map(block, range(3)))) == 2)
    return pool


def test_one_worker_and_two_give_the_same_study(pool, tmp_path):
    fitted = {"scheme": "weak_taylor2", "steps": 3, "paths": 500, "training_paths": 500}
    estimators = STUDY["estimators"] | {"mlmc": {}, "rrcv": fitted, "trcv": fitted}
    config = STUDY | {"repetitions": 5, "estimators": estimators}
    assert not compute(config, tmp_path / "one").failures
    assert compute(config, tmp_path / "two", pool).computed == 40
    found = numbers(tmp_path / "two" / "growth")
    assert found == numbers(tmp_path / "one" / "growth")
    assert len({estimate for estimate, _, _ in found.values()}) == 40


def test_a_spread_estimate_is_the_same(ready, monkeypatch):
    monkeypatch.setattr(tally, "BLOCK_COST", 1e7)
    cell = load_request(PROBLEM, 3e-4, "smc")
    sent = []
    monkeypatch.setattr(ready, "share", lambda f, share=ready.share: sent.append(f) or share(f))
    alone, together = answer(cell, None, Watcher()), answer(cell, ready, Watcher())
    assert sent
    assert (alone.estimate, alone.stderr, alone.cost) == (together.estimate, together.stderr, together.cost)


def test_tiny_runs_travel_in_batches(pool, tmp_path, monkeypatch):
    tasks = []
    monkeypatch.setattr(pool, "submit", lambda *task, submit=pool.submit: tasks.append(task) or submit(*task))
    config = STUDY | {"epsilon": 0.1, "repetitions": 1000, "estimators": {"scripted": {}}}
    assert compute(config, tmp_path, pool).computed == 1000
    assert len(tasks) < 250
    assert len({run["estimate"] for run in lines(tmp_path / "growth")}) == 1000


@pytest.mark.parametrize("company", [{}, STUDY["estimators"]])
def test_one_long_run_uses_every_worker_and_is_timed_as_on_one(ready, tmp_path, company):
    estimators = {"scripted": {"blocks": 20, "repetitions": 1}} | company
    compute(STUDY | {"epsilon": 0.1, "estimators": estimators}, tmp_path, ready)
    (run,) = (run for run in lines(tmp_path / "growth") if run["estimator"] == "scripted")
    assert run["details"]["driver"] == os.getpid()
    assert len(run["details"]["processes"]) == 2
    assert run["cost"] == 20 * BLOCK_COST
    # Each block sleeps for 0.02 s, so no load on the machine can bring the sum below this.
    assert run["seconds"] >= 20 * 0.02
    # It also spins for 0.002 s of CPU time, which sleep and load add nothing to.
    assert 20 * 0.002 <= run["cpu_seconds"] < 20 * 0.01


def test_a_killed_workers_run_is_given_out_again(pool, tmp_path):
    config = STUDY | {"epsilon": 0.1, "estimators": {"scripted": {"dies_unless": str(tmp_path / "died")}}}
    done = compute(config, tmp_path, pool)
    assert (tmp_path / "died").exists()
    assert (done.computed, done.failures) == (3, [])


def test_a_run_that_always_kills_its_worker_fails_alone(pool, tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "attempts", 2)
    killer = {"dies_unless": str(tmp_path / "no" / "such"), "repetitions": 1, "epsilon": 0.1}
    done = compute(STUDY | {"estimators": {"scripted": killer} | STUDY["estimators"]}, tmp_path, pool)
    assert done.computed == 6
    assert ["worker died" in run.error for run in done.failures] == [True]


def _square_or_die(parent, marker, number):
    if os.getpid() != parent:
        die_unless(marker)
    return number**2


def test_a_killed_workers_block_is_given_out_again(ready, tmp_path):
    square = functools.partial(_square_or_die, os.getpid(), tmp_path / "died")
    assert list(ready.map(square, range(30))) == [number**2 for number in range(30)]
    assert (tmp_path / "died").exists()


def test_quick_blocks_travel_in_bundles(ready, monkeypatch):
    sizes, offer = [], ready.offer
    monkeypatch.setattr(
        ready, "offer", lambda shared, bundle: sizes.append(len(bundle)) or offer(shared, bundle)
    )
    assert list(ready.map(abs, range(2000))) == list(range(2000))
    assert sizes[0] == 1 and len(sizes) < 200 and max(sizes) <= 2000 / 16


def _fails_from_five(number):
    charge(10)
    if number >= 5:
        raise NonFiniteError(number, 100)


def test_the_first_error_in_order_is_raised_at_the_same_cost(ready):
    for workers in (None, ready):
        meter = Meter()
        with pytest.raises(NonFiniteError, match=r"^5 of 100"):
            list(spread(workers, _fails_from_five, range(40), 40))
        assert meter.cost == 60


def _kernels_asked_for(chain, _):
    before = compile_kernel.cache_info()
    chain(chain.draw(Stream("probe"), 0, 16))
    after = compile_kernel.cache_info()
    return after.misses - before.misses, id(chain.dynamics), os.getpid()


def test_a_worker_derives_once_for_all_blocks(pool):
    """And an equal model that is sent later finds the kernels of the first."""
    problem = shipped("paper1_1d")
    seen = []
    until(lambda: not any(worker.load for worker in pool._workers))
    for steps in (2, 3):
        shared = pool.share(functools.partial(_kernels_asked_for, chain_of(problem, "weak_taylor2", steps)))
        seen += [pool.submit(shared, number).result().result() for number in range(3)]
    misses, objects, processes = zip(*seen, strict=True)
    assert len(set(processes)) == 1
    assert misses[0] > 0
    assert not any(misses[1:])
    assert len(set(objects[:3])) == 1


def _blas_threads(_):
    return {library["num_threads"] for library in threadpool_info()}, "matplotlib" in sys.modules


def test_a_worker_has_one_blas_thread(pool):
    assert pool.submit(pool.share(_blas_threads), None).result().result() == ({1}, False)


def test_no_process_is_started_without_work_for_it(tmp_path):
    compute(STUDY, tmp_path)
    before = set(psutil.Process().children())
    with two_workers() as executor:
        compute(STUDY, tmp_path, executor)
        answer(load_request(PROBLEM, 0.01, "smc"), executor, Watcher())
        assert set(psutil.Process().children()) <= before
