"""What releases 0.1.0 and 0.2.0 promised: their configs, imports, calls, plugin and studies keep working.

The files under fixtures/release_* are that release's own, or were written by it. They are never updated.
"""

import importlib
import inspect
import json
import math
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
import yaml
from study_support import PROBLEM, STUDY, compute, finished, lines, vrmc
from support import ROOT

import vrcli
from vrcli.config import load_study
from vrcli.display.watcher import Watcher
from vrcli.estimators import Estimator
from vrcli.estimators.registry import methods
from vrcli.study import migration, plan
from vrcli.study.folder import read_study
from vrcli.study.single import run_of

RELEASE = ROOT / "tests" / "fixtures" / "release_0_1"
RELEASE_2 = ROOT / "tests" / "fixtures" / "release_0_2"
FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"
NAMES = {
    "vrcli": "ConfigError Estimate Model Paths Plan RunError estimate load run __version__",
    "vrcli.cli": "main",
    "vrcli.cli.progress": "Display",
    "vrcli.config": "Cell Study load_request load_study",
    "vrcli.errors": "ConfigError RunError",
    "vrcli.estimators": "Estimate Estimator Run register",
    "vrcli.estimators.features": "EVENTS RANDOM_START SEVERAL_OUTPUTS",
    "vrcli.kernels": "LANES Array Kernel compile_kernel empty filled padded trace_kernel",
    "vrcli.meter": "charge",
    "vrcli.problem": "HORIZON TIME Functional Model Problem ProblemSpec build_problem",
    "vrcli.problem.sizes": "Number Whole Size Steps Paths",
    "vrcli.report": "Report write_report",
    "vrcli.schemes": "ROOT_STEP SCHEMES STEP Noise Scheme Step",
    "vrcli.simulation.chain": "Chain",
    "vrcli.simulation.sampler": "Layout",
    "vrcli.simulation.sampling": "SAMPLINGS",
    "vrcli.study.cluster": "connect",
    "vrcli.study.executor": "ClusterLost Executor open_executor usable_cores",
    "vrcli.study.folder": "Record StoredCell StoredStudy read_study replace_atomically",
    "vrcli.study.processes": "Processes",
    "vrcli.study.version": "code_version",
    "vrcli.study.watcher": "Watcher",
}
FLAGS = {
    "run": "--out --set --only --workers --scheduler --smoke --fresh --quiet",
    "estimate": "--epsilon -e --max-seconds --wrt --method --json --set --workers --scheduler --quiet -q",
    "check": "--set --only --smoke",
    "paths": "--count -n --out -o --name --times --steps --set",
}


def distinct_configs():
    files = [file for release in (RELEASE_2, RELEASE) for file in sorted(release.glob("configs/*.yaml"))]
    return {file.read_bytes(): file for file in files}.values()


@pytest.mark.parametrize("config", distinct_configs(), ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def test_a_released_config_loads_with_all_its_estimators(config):
    labels = yaml.safe_load(config.read_text("utf-8")).get("estimators") or ["auto"]
    assert {cell.label for cell in load_study(config).cells} == set(labels)


@pytest.mark.parametrize("module", NAMES)
def test_released_names_can_be_imported(module):
    assert [
        name for name in NAMES[module].split() if not hasattr(importlib.import_module(module), name)
    ] == []


@pytest.mark.parametrize("command", FLAGS)
def test_released_flags_are_taken(command):
    assert set(FLAGS[command].split()) <= set(vrmc(command, "--help").stdout.replace(",", " ").split())


def test_released_calls_work(tmp_path, monkeypatch):
    monkeypatch.setattr("vrcli.report._illustrate", lambda report: None)
    shared = {"set": {"parameters.mu": 0.2}, "workers": 1, "scheduler": None, "quiet": True}
    inspect.signature(vrcli.estimate).bind(config=PROBLEM, epsilon=0.01)
    answer = vrcli.estimate(PROBLEM, 0.01, method="smc", **shared)
    assert abs(answer.estimate - math.exp(0.2)) < 4 * 0.01
    assert answer.low < answer.estimate < answer.high
    for name in (
        "stderr",
        "variance",
        "bias",
        "method",
        "settings",
        "details",
        "seconds",
        "cost",
        "warnings",
    ):
        assert hasattr(answer, name)
    report = vrcli.run(STUDY, out=tmp_path, only="smc", smoke=False, fresh=True, **shared)
    assert (report.folder, len(report.rows), report.failures) == (tmp_path / "growth", 2, [])
    assert all(hasattr(report, name) for name in ("slopes", "comparisons", "warnings"))
    assert all(hasattr(report.rows[0], name) for name in ("estimator", "epsilon", "mean", "rmse", "seconds"))


def test_the_released_model_gives_answers_plans_and_paths(tmp_path):
    where = {"workers": 1, "scheduler": None}
    model = vrcli.load(PROBLEM, set={"parameters.mu": 0.2})
    answer = model.estimate(epsilon="1%", wrt=["mu"], max_seconds=600, method="auto", quiet=True, **where)
    assert isinstance(model, vrcli.Model) and isinstance(answer, vrcli.Estimate)
    for each in (answer.outputs["value"], answer.gradient["mu"]):
        assert each.low <= each.estimate <= each.high
        assert each.estimate == pytest.approx(math.exp(0.2), rel=4 * 0.01)
    inspect.signature(vrcli.estimate).bind(PROBLEM, wrt="mu", max_seconds=1)

    made = model.plan(epsilon=0.01, wrt=None, vary=["mu"], method="auto", quiet=True, **where)
    assert isinstance(made, vrcli.Plan)
    moved = made.run(values={"mu": 0.1, "X": 0.5, "T": 2}, **where)
    assert moved.estimate == pytest.approx(0.5 * math.exp(0.2), abs=4 * 0.01)

    paths = model.paths(count=50, times=[0, 0.5, 1], names=["X"], steps=2)
    assert isinstance(paths, vrcli.Paths)
    assert (list(paths), paths["X"].shape, list(paths.times)) == (["X"], (50, 3), [0, 0.5, 1])
    assert (paths.scheme, paths.steps, list(paths.warnings)) == ("exact", 2, [])
    paths.save(tmp_path / "paths.npz")
    assert np.array_equal(np.load(tmp_path / "paths.npz")["X"], paths["X"])


def test_the_released_members_of_a_plugins_class_and_run_exist():
    members = "run check left_to_choose advice stopping supports dynamics"
    assert [name for name in members.split() if not hasattr(Estimator, name)] == []
    run = run_of(load_study(STUDY).cells[0])
    assert [
        name for name in ("problem", "epsilon", "stream", "phase", "warn") if not hasattr(run, name)
    ] == []
    inspect.signature(run.average).bind(sampler=None, paths=None, sampling=None, settings={})


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """The file of the released example plugin, whose method is known for the length of the test."""
    file = shutil.copytree(RELEASE / "plugin", tmp_path / "plugin") / "vrmc_tilted.py"
    monkeypatch.syspath_prepend(file.parent)
    monkeypatch.delitem(sys.modules, "vrmc_tilted", raising=False)
    tilted = importlib.import_module("vrmc_tilted").Tilted
    tilted.method = "tilted"
    monkeypatch.setitem(methods(), "tilted", tilted)
    yield file
    del sys.modules["vrmc_tilted"]


def test_the_released_plugin_runs_unchanged(plugin, tmp_path):
    assert plugin.read_bytes() == (RELEASE_2 / "plugin" / plugin.name).read_bytes()
    compute(plugin.parent / "digital.yaml", tmp_path, only=["tilted"], overrides=["repetitions=1"])
    (cell,) = read_study(tmp_path / "digital").cells
    (run,) = cell.runs
    assert abs(run.estimate - cell.reference) < 4 * run.stderr < 0.05 * cell.reference


def test_a_released_folder_opens_whole():
    cells = read_study(FORMAT_1).cells
    assert len(cells) == len(json.loads((FORMAT_1 / "manifest.json").read_text())["plan"]) == 10
    assert {(run.cell, run.repetition, run.estimate) for cell in cells for run in cell.runs} == stored(
        FORMAT_1
    )
    assert {cell.reference for cell in cells} == {
        run["estimate"] for run in lines(FORMAT_1, "references.jsonl")
    }


class Listener(Watcher):
    def __init__(self):
        self.said = []

    def warn(self, message):
        if "carried over" in message:
            self.said.append(message)


def copied(folder, tmp_path):
    """With new file times, as a checkout or a download has."""
    return shutil.copytree(folder, tmp_path / folder.name, copy_function=shutil.copy)


def stored(folder):
    return {
        (run.cell, run.repetition, run.estimate) for cell in read_study(folder).cells for run in cell.runs
    }


def resume(folder, **options):
    listener = Listener()
    return compute(folder / "config.yaml", folder.parent, watcher=listener, **options), listener.said


def rewrite_manifest(folder, **changes):
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | changes))


def test_a_released_study_resumes_without_losing_a_run(tmp_path):
    folder = copied(FORMAT_1, tmp_path)
    journal = (folder / "runs.jsonl").read_bytes()
    done, (said,) = resume(folder, overrides=["repetitions=3"])
    # 17 runs and 2 references had finished. Eight cells lack a third repetition.
    assert done.reused == 19
    assert len([run for run in lines(folder) if run["repetition"] == 2]) == 8
    assert "19 runs" in said and "--fresh" in said and "\n" not in said
    assert (folder / "runs.jsonl").read_bytes().startswith(journal)
    assert {run for run in stored(FORMAT_1) if run[2] is not None} <= stored(folder)
    references = [{cell.reference for cell in read_study(each).cells} for each in (folder, FORMAT_1)]
    assert references[0] == references[1]
    again, said = resume(folder)
    assert (again.computed, said) == (0, [])


def test_a_study_with_several_outputs_and_derivatives_opens_whole_and_resumes(tmp_path):
    folder = copied(RELEASE_2 / "study", tmp_path)
    before = read_study(folder).cells
    assert [len(cell.runs) for cell in before] == [2] * 6
    assert all([each.name for each in cell.outputs] == ["call", "put", "spread"] for cell in before)
    done, (said,) = resume(folder, overrides=["estimators.smc.repetitions=3"])
    assert (done.reused, done.computed) == (12 + 1, 2)
    assert "13 runs of vrmc 0.2.0" in said
    for old, new in zip(before, read_study(folder).cells, strict=True):
        assert old.outputs == new.outputs
        for was, now in zip(old.runs, new.runs[:2], strict=True):
            assert set(now.outputs["put"]["gradient"]) == set(now.gradient) == {"S", "sigma"}
            assert now == replace(was, key=now.key, details=was.details | {"release": "0.2.0"})


def test_a_study_that_was_carried_over_before_is_carried_over_again(tmp_path):
    """Release 0.2.0 resumed the folder format_1, with a third repetition."""
    folder = copied(RELEASE_2 / "migrated" / "format_1", tmp_path)
    before = stored(folder)
    done, _ = resume(folder)
    assert done.reused == len([run for run in before if run[2] is not None]) + 2
    assert {run for run in before if run[2] is not None} <= stored(folder)
    runs = [run for cell in read_study(folder).cells for run in cell.runs]
    assert len([run for run in runs if run.details.get("release") == "0.1.0"]) == 17
    assert {run.details["release"] for run in runs if run.ok and run.repetition == 2} == {"0.2.0"}


def test_only_and_fresh_leave_the_other_estimators_their_runs(tmp_path):
    folder = copied(FORMAT_1, tmp_path)
    done, _ = resume(folder, only=["mlmc"], fresh=True)
    assert (done.computed, done.reused) == (4 + 2, 0)
    assert {run for run in stored(FORMAT_1) if run[0].startswith("smc")} <= stored(folder)


def test_a_migration_that_was_cut_short_writes_nothing_twice(tmp_path):
    folder = copied(FORMAT_1, tmp_path)
    first, after = migration.migrate(folder), lines(folder)
    assert migration.migrate(folder) == first == migration.Migration("0.1.0", carried=19, left=0)
    assert lines(folder) == after


def test_runs_of_other_code_are_not_carried_over(tmp_path):
    folder = copied(FORMAT_1, tmp_path)
    rewrite_manifest(folder, versions={"vrcli": "0.1.0", "code": "someone's own changes"})
    assert migration.migrate(folder) is None


@pytest.mark.parametrize(
    ("old", "new", "later"),
    [("horizon: 1", "horizon: 2", 0), ("-X^3", "-X^5", 60)],
    ids=["number", "formula"],
)
def test_runs_are_not_carried_over_to_an_edited_config(tmp_path, old, new, later):
    config = copied(FORMAT_1, tmp_path) / "config.yaml"
    config.write_text(config.read_text().replace(old, new))
    os.utime(config, (time.time() + later,) * 2)
    assert migration.migrate(config.parent) == migration.Migration("0.1.0", carried=0, left=19)


@pytest.mark.parametrize("state", ["unchanged", "changed", "removed"])
def test_a_plugins_runs_are_carried_over_only_if_it_is_unchanged(plugin, tmp_path, state, monkeypatch):
    folder = copied(RELEASE / "study", tmp_path)
    began = time.time() + (-60 if state == "changed" else 60)
    rewrite_manifest(folder, written=datetime.fromtimestamp(began, UTC).isoformat())
    if state == "removed":
        monkeypatch.delitem(methods(), "tilted")
    left = 0 if state == "unchanged" else 2
    assert migration.migrate(folder) == migration.Migration("0.1.0", carried=11 - left, left=left)
    assert resume(folder, only=["smc", "auto"])[0].computed == 0


def test_a_plugin_that_was_installed_again_keeps_the_runs_whose_key_proves_it_the_same(plugin, tmp_path):
    config = yaml.safe_load((plugin.parent / "digital.yaml").read_text("utf-8"))
    code = json.loads((RELEASE_2 / "study" / "manifest.json").read_text())["versions"]["code"]
    key = plan.key_of(load_study(config, only=["tilted"]).cells[0], code)
    config["estimators"] = {"tilted": config["estimators"]["tilted"]}
    for stored_key, carried in ((key, 1), ("of another plugin", 0)):
        folder = with_one_run(tmp_path, config, RELEASE_2, stored_key, written="2020-01-01T00:00:00+00:00")
        assert migration.migrate(folder).carried == carried


def with_one_run(folder, config, release, key=None, **manifest):
    study = load_study(config)
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    shutil.copy(release / "study" / "manifest.json", folder)
    code = json.loads((folder / "manifest.json").read_text())["versions"]["code"]
    entry = plan.plan_entry(study.cells[0]) | {"key": key or plan.key_of(study.cells[0], code)}
    rewrite_manifest(folder, plan=[entry], equations=study.equations, **manifest)
    (folder / "runs.jsonl").write_text(json.dumps(entry | {"status": "ok", "estimate": 1.0}) + "\n")
    return folder


def with_equation(equation):
    return {"sde": PROBLEM["sde"] | {"equations": [equation]}}


@pytest.mark.parametrize(
    ("changes", "is_carried"),
    [
        ({}, True),
        ({"payoff": "(X > 1) * exp(-T)"}, True),
        (with_equation("dX = abs(X) * dt + dW"), True),
        ({"exercise": 2, "estimators": {"auto": {}}}, True),
        ({"estimators": {"auto": {"scheme": "euler"}}}, True),
        (with_equation("dX = sin(t) * dt + dW"), False),
        (with_equation("dX = (1 + (t > 0.5)) * dW"), False),
        (with_equation("dX = -sign(X) * dt + dW"), False),
        ({"discount": "0.1*t"}, False),
        ({"source": "X > 1"}, False),
        ({"payoff": "integral(X > 1)"}, False),
        ({"payoff": "integral(t*X)"}, False),
        ({"exercise": 2, "estimators": {"auto": {"scheme": "euler"}}}, False),
        ({"exercise": 2, "estimators": {"auto": {"sampling": "random"}}}, False),
        ({"exercise": 2, "estimators": {"auto": {"bridge": False}}}, False),
    ],
)
def test_runs_that_the_release_may_have_got_wrong_are_not_carried_over(tmp_path, changes, is_carried):
    found = migration.migrate(with_one_run(tmp_path, STUDY | {"epsilon": 0.1} | changes, RELEASE))
    assert (found.carried, found.left) == ((1, 0) if is_carried else (0, 1))


@pytest.mark.parametrize(("rate", "carried"), [("1 + t", 1), ("X", 0)])
def test_a_release_answers_only_for_its_own_faults(tmp_path, rate, carried):
    events = [{"when": "t >= 0.9", "set": {"X": 2}}, {"rate": rate, "pay": 1}]
    config = STUDY | {"epsilon": 0.1, "events": events, "discount": "0.1*t"}
    assert migration.migrate(with_one_run(tmp_path, config, RELEASE_2)).carried == carried


def test_a_formula_that_was_edited_is_found_whatever_the_times_of_the_files(tmp_path):
    config = copied(RELEASE_2 / "study", tmp_path) / "config.yaml"
    times = config.stat()
    config.write_text(config.read_text().replace("max(", "2*max("))
    os.utime(config, (times.st_atime, times.st_mtime))
    assert migration.migrate(config.parent) == migration.Migration("0.2.0", carried=0, left=13)


@pytest.mark.parametrize(
    "case",
    ["rate_after_threshold", "strict_comparison", "rising_minimum", "never_at_zero", "steep_volatility"],
)
def test_runs_that_were_wrong_in_the_last_release_are_computed_again(tmp_path, case):
    config = yaml.safe_load((ROOT / "tests" / "cases" / "traps" / f"{case}.yaml").read_text("utf-8"))
    folder = with_one_run(tmp_path, config | {"estimators": {"auto": {}}}, RELEASE_2)
    assert migration.migrate(folder) == migration.Migration("0.2.0", carried=0, left=1)
    assert len(lines(folder)) == 1


@pytest.mark.parametrize(
    ("events", "payoff", "carried"),
    [
        ([{"when": "X < -1", "stop": True}], "running_max(X) > 2", 1),
        ([{"rate": 1, "set": {"n": "n + 1"}}], "n >= 1", 1),
        ([{"rate": 1, "set": {"n": "n + 0.1"}}], "n >= 1", 0),
        ([{"when": "X > 1", "set": {"n": 1}}, {"rate": "Y^2", "pay": 1}], "X", 0),
    ],
)
def test_only_the_events_that_were_wrong_are_computed_again(tmp_path, events, payoff, carried):
    sde = {
        "equations": ["dX = dW", "dY = n dt", "dn = 0 dt"],
        "initial": dict.fromkeys("XYn", 0),
        "horizon": 1,
    }
    config = STUDY | {"epsilon": 0.1, "sde": sde, "events": events, "payoff": payoff}
    assert migration.migrate(with_one_run(tmp_path, config, RELEASE_2)).carried == carried


@pytest.mark.skipif(not shutil.which("git"), reason="needs git")
def test_it_installs_from_a_git_url(tmp_path):
    source, target = tmp_path / "source", tmp_path / "installed"
    for folder in ("vrcli", "configs"):
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / file, source)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false"]
    for step in (["init"], ["add", "."], ["commit", "-m", "All"]):
        subprocess.run([*git, *step], cwd=source, check=True, capture_output=True)
    options = ("--no-deps", "--no-build-isolation", "--no-index", "--no-compile", "--no-cache-dir")
    installing = finished("-m", "pip", "install", *options, "--target", target, f"git+{source.as_uri()}")
    assert installing.returncode == 0, installing.stderr

    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    assert finished("-c", "import vrcli; print(vrcli.__file__)", **there).stdout.startswith(str(target))
    assert finished(target / "bin" / "vrmc", "init", "heston", **there).returncode == 0
    assert load_study(tmp_path / "heston.yaml").cells
    missing = [
        file for file in (source / "vrcli").rglob("*") if not (target / file.relative_to(source)).exists()
    ]
    assert missing == []
