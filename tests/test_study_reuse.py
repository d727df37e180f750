"""What a second run of a study computes, and what it leaves alone."""

import importlib
import json
import math
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from study_support import STUDY, compute, lines, numbers, scripted, spin

from vrcli.display.watcher import Watcher
from vrcli.errors import ConfigError
from vrcli.execution import version
from vrcli.study import plan, runs
from vrcli.study.folder import read_study
from vrcli.study.runner import claim

SMC = STUDY["estimators"]["smc"]
TWO = STUDY | {"estimators": {"smc": SMC, "fine": SMC | {"method": "smc", "steps": 8}}}


def counts(*arguments, **options):
    done = compute(*arguments, **options)
    return done.computed, done.reused


def test_only_what_is_missing_is_computed(tmp_path):
    assert counts(STUDY, tmp_path) == (6, 0)
    before = (tmp_path / "growth" / "runs.jsonl").read_bytes()
    assert counts(STUDY, tmp_path) == (0, 6)
    larger = STUDY | {"repetitions": 4, "epsilon": [0.025, 0.05, 0.1]}
    assert counts(larger, tmp_path) == (6, 6)
    assert (tmp_path / "growth" / "runs.jsonl").read_bytes().startswith(before)
    compute(larger, tmp_path / "unbroken")
    assert numbers(tmp_path / "growth") == numbers(tmp_path / "unbroken" / "growth")
    assert len({run["estimate"] for run in lines(tmp_path / "growth")}) == 12


@pytest.mark.parametrize(
    "change", ["parameters.mu=0.2", "seed=1", "estimators.smc.steps=5", "scheme=milstein"]
)
def test_a_change_reuses_nothing_and_going_back_reuses_all(tmp_path, change):
    compute(STUDY, tmp_path)
    assert counts(STUDY, tmp_path, overrides=[change]) == (6, 0)
    reported = {run.estimate for cell in read_study(tmp_path / "growth").cells for run in cell.runs}
    assert reported == {run["estimate"] for run in lines(tmp_path / "growth")[6:]}
    assert counts(STUDY, tmp_path) == (0, 6)


def test_runs_on_other_random_numbers_are_not_reused(tmp_path):
    compute(STUDY, tmp_path)
    same_steps = [f"parameters.n={SMC['steps']}", "estimators.smc.steps=n"]
    compute(STUDY, tmp_path, overrides=same_steps)
    compute(STUDY, tmp_path / "anew", overrides=same_steps)
    reported, anew = (
        [run.estimate for cell in read_study(folder / "growth").cells for run in cell.runs]
        for folder in (tmp_path, tmp_path / "anew")
    )
    assert reported == anew


def test_other_code_reuses_nothing(tmp_path, monkeypatch):
    compute(STUDY, tmp_path)
    monkeypatch.setattr(plan, "method_version", lambda *_: "another release")
    assert counts(STUDY, tmp_path) == (6, 0)


def test_the_code_version_follows_the_computing_source_alone(tmp_path, monkeypatch):
    copy = shutil.copytree(version._PACKAGE, tmp_path / "vrcli", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(version, "_PACKAGE", copy)
    read = version.code_version.__wrapped__
    before = read()
    (copy / "cli" / "run.py").write_text("")
    assert read() == before
    (copy / "schemes" / "euler.py").write_text("")
    changed = read()
    assert changed != before
    (copy / "new_package").mkdir()
    (copy / "new_package" / "formula.py").write_text("")
    assert read() != changed


def test_a_plugins_version_covers_its_whole_package(tmp_path, monkeypatch):
    package = tmp_path / "versioned_plugin"
    package.mkdir()
    (package / "__init__.py").write_text("from vrcli.estimators import Estimator\nclass Mine(Estimator): ...")
    monkeypatch.syspath_prepend(tmp_path)
    mine = importlib.import_module("versioned_plugin").Mine
    before = version.method_version(mine)
    (package / "helpers.py").write_text("SCALE = 2")
    edited = importlib.reload(importlib.import_module("versioned_plugin")).Mine
    assert version.method_version(edited) != before


def test_a_new_label_and_order_keep_the_runs(tmp_path):
    compute(TWO, tmp_path)
    renamed = STUDY | {"estimators": {"eight": TWO["estimators"]["fine"], "smc": SMC}}
    assert counts(renamed, tmp_path) == (0, 12)
    cells = read_study(tmp_path / "growth").cells
    assert [(cell.label, len(cell.runs)) for cell in cells] == [("eight", 3)] * 2 + [("smc", 3)] * 2


def test_fresh_computes_again_and_keeps_the_record(tmp_path):
    compute(STUDY, tmp_path)
    old = lines(tmp_path / "growth")
    assert counts(STUDY, tmp_path, fresh=True) == (6, 0)
    both = lines(tmp_path / "growth")
    assert both[:6] == old
    reported = [run.seconds for cell in read_study(tmp_path / "growth").cells for run in cell.runs]
    assert sorted(reported) == sorted(run["seconds"] for run in both[6:])


def test_only_keeps_the_other_estimators_in_the_report_unless_they_are_stale(tmp_path):
    def labels():
        return {cell.label for cell in read_study(tmp_path / "growth").cells}

    assert counts(TWO, tmp_path, only=["smc"]) == (6, 0)
    assert labels() == {"smc"}
    assert counts(TWO, tmp_path, only=["fine"]) == (6, 0)
    assert labels() == {"smc", "fine"}
    compute(TWO, tmp_path, only=["fine"], overrides=["parameters.mu=0.3"])
    assert labels() == {"fine"}


def test_the_saved_config_reruns_as_it_is(tmp_path):
    compute(TWO | {"sweep": {"mu": [0.1, "1/3"]}}, tmp_path, overrides=["repetitions=1"])
    assert counts(tmp_path / "growth" / "config.yaml", tmp_path) == (0, 8)
    manifest = json.loads((tmp_path / "growth" / "manifest.json").read_text())
    assert manifest["format"] == 1
    assert manifest["versions"]["code"] == version.code_version()
    assert manifest["hardware"]["cores"] >= 1


def test_a_reference_block_is_run_once(tmp_path):
    config = TWO | {"reference": {"method": "smc", "scheme": "exact", "paths": 100_000}}
    assert counts(config, tmp_path) == (13, 0)
    assert counts(config | {"repetitions": 4}, tmp_path) == (4, 13)
    (block,) = lines(tmp_path / "growth", "references.jsonl")
    assert abs(block["estimate"] - math.exp(0.1)) < 4 * block["stderr"]
    assert {cell.reference for cell in read_study(tmp_path / "growth").cells} == {block["estimate"]}


def test_any_exception_is_a_failed_run_that_is_tried_again(tmp_path):
    config = STUDY | {"epsilon": 0.1, "estimators": {"scripted": {"raises": True}, "smc": SMC}}
    with scripted():
        first, second = compute(config, tmp_path), compute(config, tmp_path)
    assert (first.computed, len(first.failures), second.reused, len(second.failures)) == (3, 3, 3, 3)
    failed = lines(tmp_path / "growth")[-1]
    assert (failed["status"], failed["estimate"]) == ("failed", None)
    assert failed["error"] == "ZeroDivisionError: as asked"
    assert "study_support.py" in failed["details"]["traceback"]


@pytest.mark.parametrize(("cut", "computed"), [(1, 0), (40, 1)])
def test_a_torn_last_line_is_healed(tmp_path, cut, computed):
    compute(STUDY, tmp_path)
    journal, whole = tmp_path / "growth" / "runs.jsonl", numbers(tmp_path / "growth")
    journal.write_bytes(journal.read_bytes()[:-cut])
    assert compute(STUDY, tmp_path).computed == computed
    assert len(lines(journal.parent)) == 6
    assert numbers(journal.parent) == whole


@pytest.mark.parametrize("between", [b"\r", b"", b" "])
@pytest.mark.parametrize(("cut", "computed"), [(0, 0), (40, 1)])
def test_a_journal_without_newlines_keeps_its_runs(tmp_path, between, cut, computed):
    compute(STUDY, tmp_path)
    journal = tmp_path / "growth" / "runs.jsonl"
    joined = between.join(journal.read_bytes().splitlines())
    journal.write_bytes(joined[: len(joined) - cut])
    assert counts(STUDY, tmp_path) == (computed, 6 - computed)
    assert sum(len(cell.runs) for cell in read_study(journal.parent).cells) == 6


def test_no_run_is_cut_off_behind_damage(tmp_path):
    compute(STUDY, tmp_path)
    journal = tmp_path / "growth" / "runs.jsonl"
    journal.write_bytes(damaged := b"?" + journal.read_bytes().replace(b"\n", b""))
    compute(STUDY, tmp_path)
    assert journal.read_bytes().startswith(damaged + b"\n")


def test_the_cells_of_a_sweep_point_take_turns(tmp_path):
    estimators = {"a": {"method": "scripted"}, "b": {"method": "scripted", "repetitions": 12}}
    with scripted():
        compute(STUDY | {"repetitions": 6, "estimators": estimators, "sweep": {"mu": [0, 1]}}, tmp_path)
    runs = [run for run in lines(tmp_path / "growth") if run["sweep"]["mu"] == 1]
    shares = [run["repetition"] / (6 if run["estimator"] == "a" else 12) for run in runs]
    assert len(shares) == 36 and shares == sorted(shares)


def test_a_damaged_line_costs_only_its_run(tmp_path):
    compute(STUDY, tmp_path)
    journal = tmp_path / "growth" / "runs.jsonl"
    journal.write_bytes(b"\xff\0" + journal.read_bytes())
    assert counts(STUDY, tmp_path) == (1, 5)


@pytest.mark.parametrize(
    ("file", "old", "new", "message", "runs"),
    [
        ("runs.jsonl", '"repetition": 1', '"repetition": "1"', "runs.jsonl:.: this line is damaged", 5),
        ("runs.jsonl", '"estimate": ', '"estimate": NaN, "was": ', "runs.jsonl:1: this line is damaged", 5),
        ("manifest.json", "{", "{,", "manifest.json is damaged", 6),
    ],
)
def test_damage_to_a_stored_study_is_reported(tmp_path, file, old, new, message, runs):
    compute(STUDY, tmp_path)
    path = tmp_path / "growth" / file
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.warns(UserWarning, match=message):
        assert sum(len(cell.runs) for cell in read_study(path.parent).cells) == runs


def test_folders_that_are_not_ours_to_write_are_refused(tmp_path):
    folder = tmp_path / "growth"
    with claim(folder), pytest.raises(ConfigError, match="already writing"):
        compute(STUDY, tmp_path)
    (folder / "config.yaml").write_text("the user's own")
    with pytest.raises(ConfigError, match="would be overwritten"):
        compute(STUDY, tmp_path)
    (folder / "manifest.json").write_text('{"format": 2}')
    with pytest.raises(ConfigError, match="format 2"):
        compute(STUDY, tmp_path)
    assert (folder / "config.yaml").read_text() == "the user's own"


def test_cpu_time_leaves_out_compilation_and_other_threads(tmp_path):
    config = STUDY | {"epsilon": 0.1, "repetitions": 1, "estimators": {"scripted": {"blocks": 5}}}
    config["estimators"]["scripted"]["compile_seconds"] = 0.05
    with scripted(), ThreadPoolExecutor(1) as other:
        other.submit(spin, 0.3)
        compute(config, tmp_path)
    # Five blocks spin for 0.002 s each.
    assert 0.01 <= lines(tmp_path / "growth")[0]["cpu_seconds"] < 0.04


def test_a_short_run_that_compiled_is_timed_again(monkeypatch):
    from vrcli import meter
    from vrcli.estimators import Estimate

    clock = [0.0]
    for module in (meter, runs):
        monkeypatch.setattr(module, "time", type("Clock", (), {"perf_counter": lambda: clock[0]}))

    def timed(compilation, *seconds):
        times = iter(seconds)

        def execute(observer):
            with meter.compiling():
                clock[0] += compilation
            clock[0] += (spent := next(times))
            return Estimate(1.0, 0.0, 0.0, seconds=spent)

        return runs._well_timed(execute, None).seconds

    assert timed(1.0, 0.03, 0.001) == 0.001
    assert timed(0.0, 0.03, 0.001) == 0.03
    assert timed(1.0, 30.0, 29.0) == 30.0


def test_the_time_remaining_comes_from_each_cells_own_pace(tmp_path):
    compute(STUDY, tmp_path)
    journal = Path(tmp_path / "growth" / "runs.jsonl")
    slow = [run | {"seconds": 10 if run["epsilon"] == 0.1 else 100} for run in lines(journal.parent)]
    journal.write_text("".join(json.dumps(run) + "\n" for run in slow))
    told = []
    watcher = Watcher()
    watcher.progress = lambda *said: told.append(said)
    compute(STUDY | {"repetitions": 5, "epsilon": [0.1, 0.05, 0.025]}, tmp_path, watcher=watcher)
    assert told[0] == ("6/15 runs", None), "the new cell has not been timed"
    told.clear()
    journal.write_text("".join(json.dumps(run) + "\n" for run in slow))
    compute(STUDY | {"repetitions": 5}, tmp_path, watcher=watcher)
    assert told[0] == ("6/10 runs", pytest.approx(2 * 10 + 2 * 100))
