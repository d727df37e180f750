"""`vrmc compare`: which cells are matched, what fails --strict, and how often chance does."""

import csv
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from study_support import vrmc
from support import ROOT
from synthetic import power_law, run, stored

from vrcli.report import matching
from vrcli.report.side_by_side import SideBySide
from vrcli.study.folder import Record, StoredCell, StoredStudy

FIXTURES = ROOT / "tests" / "fixtures"
GRID = [0.1, 0.05]


def runs(seed=0, label="a", **fields):
    return power_law(label, -2, GRID, 10, seed, **fields)


def compared(folder, *studies):
    return SideBySide.of([stored(folder / str(number), each) for number, each in enumerate(studies)])


def contents(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()
    }


def test_cells_are_matched_by_label_epsilon_and_point_in_any_order(tmp_path):
    first = [
        run(a, n + e, epsilon=e, sweep={"n": n, "m": 1}) for a in "ab" for e in (0.01, 0.1) for n in (1, 2)
    ]
    later = [run("b", n + e, epsilon=e, sweep={"m": 1.0, "n": n}) for e in (0.1**2, 0.5) for n in (2.0, 1.0)]
    comparison = compared(tmp_path, first, later)
    assert [pair.name for pair in comparison.pairs] == ["b ε=0.01 m=1 n=1", "b ε=0.01 m=1 n=2"]
    assert [pair.difference for pair in comparison.pairs] == [pytest.approx((0, math.sqrt(0.02)))] * 2
    only_first, only_later = comparison.warnings
    assert "in A but not in B" in only_first and "and 3 more" in only_first
    assert only_later.endswith("b ε=0.5 m=1 n=2; b ε=0.5 m=1 n=1")


@pytest.mark.parametrize(
    ("change", "alarm"),
    [
        (lambda each: {}, ""),
        (lambda each: {"seconds": 100 * each["seconds"], "cost": each["cost"] // 2}, ""),
        (lambda each: {"estimate": each["estimate"] + 3 * each["epsilon"]}, "a difference of"),
        (lambda each: {"estimate": each["estimate"] + 3 * each["epsilon"], "bias": 3 * each["epsilon"]}, ""),
        (lambda each: {"cost": 2 * each["cost"]}, "costs 2.00 times as much"),
        (lambda each: {"status": "failed", "error": "overflow", "estimate": None}, "no finished run"),
    ],
    ids=["another seed", "slower and cheaper", "shifted", "by its stated bias", "dearer", "failing"],
)
def test_strict_fails_on_a_real_change_alone(tmp_path, change, alarm):
    later = [each | change(each) for each in runs(seed=1)]
    folders = stored(tmp_path / "old", runs()), stored(tmp_path / "new", later)
    before = contents(tmp_path)
    lenient, strict = vrmc("compare", *folders), vrmc("compare", *folders, "--strict")
    assert (lenient.exit_code, strict.exit_code) == (0, int(bool(alarm)))
    assert alarm in lenient.stderr and alarm in strict.stderr and bool(strict.stderr) == bool(alarm)
    assert contents(tmp_path) == before


def test_each_later_study_is_set_against_the_first(tmp_path):
    dearer = [each | {"cost": 3 * each["cost"]} for each in runs(seed=2)]
    comparison = compared(tmp_path, runs(), dearer, runs(seed=1))
    assert comparison.alarms == [f"a ε={e}: B costs 3.00 times as much as A" for e in GRID]
    assert comparison.tables["compare_work"].values["cost C/A"] == ["1.00"] * 2


@pytest.mark.parametrize(
    ("seed", "options", "factor", "is_dearer"),
    [(1, "{}", 2, False), (1, "{paths: 100}", 1.3, True), (0, "{}", 1.3, True), (0, "{}", 1.05, False)],
    ids=["chosen sizes", "given sizes", "the same samples", "a small rise"],
)
def test_one_run_shows_a_higher_cost_only_if_chance_has_no_say(tmp_path, seed, options, factor, is_dearer):
    studies = {"old": run("a", 1.0), "new": run("a", 1.0 + seed / 100, cost=round(1000 * factor))}
    for name, only in studies.items():
        (stored(tmp_path / name, [only]) / "config.yaml").write_text(f"estimators: {{a: {options}}}")
    assert [pair.is_dearer for pair in SideBySide.of([tmp_path / name for name in studies]).pairs] == [
        is_dearer
    ]


@pytest.mark.parametrize(("cells", "repetitions"), [(1, 1), (2, 2), (10, 3)])
def test_false_alarms_keep_to_their_rate_however_many_cells(monkeypatch, cells, repetitions):
    """The rate is raised so that a few hundred comparisons can measure it. Costs double at random."""
    rate, trials, random = 0.1, 80, np.random.default_rng(cells)
    for module in ("matching", "uncertainty"):
        monkeypatch.setattr(f"vrcli.report.{module}.FALSE_ALARMS", rate)

    def side(letter):
        def record(k):
            return Record(**run("a", random.normal(0, 0.1), cost=int(random.choice([10, 20])), repetition=k))

        blank = StoredCell("a", "smc", None, {}, None, 0.0, [])
        own = [
            replace(blank, sweep={"n": n}, runs=list(map(record, range(repetitions)))) for n in range(cells)
        ]
        return matching.Side(letter, Path(letter), StoredStudy("", "", (), {}, own), frozenset())

    alarms = sum(
        any(pair.differs or pair.is_dearer for pair in matching.tested_pairs([side("A"), side("B")]))
        for _ in range(trials)
    )
    assert alarms <= trials * rate + 2 * math.sqrt(trials * rate)


def test_released_studies_are_compared_and_written_out(tmp_path):
    folders = FIXTURES / "format_1", FIXTURES / "release_0_2" / "migrated" / "format_1"
    before = contents(FIXTURES)
    done = vrmc("compare", *folders, "--strict", "--out", tmp_path / "out", "--format", "tex")
    assert done.exit_code == 0 and contents(FIXTURES) == before
    assert all(text in done.stdout for text in ("0.1.0", "0.2.0", "wall time", "0 of 9 estimates differ"))
    tables = {f"compare_{name}.tex" for name in ("studies", "estimates", "work")}
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "compare.csv",
        "compare.html",
        "compare.png",
        *tables,
    }
    first, *others = csv.DictReader((tmp_path / "out" / "compare.csv").read_text().splitlines())
    lines = map(json.loads, (folders[0] / "runs.jsonl").read_text().splitlines())
    cell = ("smc", 0.04, {"start": 4})
    estimates = [
        line["estimate"] for line in lines if (line["estimator"], line["epsilon"], line["sweep"]) == cell
    ]
    assert (len(others), first["start"], float(first["first_mean"])) == (
        9,
        "4",
        pytest.approx(np.mean(estimates)),
    )


def test_every_output_and_derivative_is_compared(tmp_path):
    released = FIXTURES / "release_0_2" / "study"
    (tmp_path / "manifest.json").write_bytes((released / "manifest.json").read_bytes())
    lines = [json.loads(line) for line in (released / "runs.jsonl").read_text().splitlines()]
    for line in (line for line in lines if (line["estimator"], line["epsilon"]) == ("smc", 0.4)):
        line["outputs"]["put"]["gradient"]["sigma"]["estimate"] += 3
    (tmp_path / "runs.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    pairs = SideBySide.of([released, tmp_path]).pairs
    assert len(pairs) == 6 * 3 * 3
    assert [pair.name for pair in pairs if pair.differs] == ["smc ε=0.4, put by sigma"]


def test_outputs_are_matched_by_name_and_a_lower_bound_is_compared(tmp_path):
    def study(name, first, other, lower):
        details = {"bound": "upper", "lower": lower, "lower_stderr": 0.1}
        values = {"x": 1.0, "y": 5.0}
        outputs = {other: {"estimate": values[other], "stderr": 0.1}}
        folder = stored(tmp_path / name, [run("a", values[first], outputs=outputs, details=details)])
        manifest = json.loads((folder / "manifest.json").read_text())
        manifest["plan"][0]["outputs"] = {first: None, other: None}
        (folder / "manifest.json").write_text(json.dumps(manifest))
        return folder

    pairs = SideBySide.of([study("old", "x", "y", 0.9), study("new", "y", "x", -0.9)]).pairs
    assert {pair.quantity: pair.differs for pair in pairs} == {"x": False, "y": False, "lower bound": True}


def test_a_baseline_with_no_finished_run_does_not_pass(tmp_path):
    folders = (
        stored(tmp_path / "old", [run("a", epsilon=0.1, error="overflow")]),
        stored(tmp_path / "new", runs()),
    )
    done = vrmc("compare", *folders, "--strict")
    assert done.exit_code == 2 and "no run of" in done.stderr


def test_a_different_problem_is_pointed_out(tmp_path):
    folders = [stored(tmp_path / K, runs(), equations=["dX = dW", f"with K = {K}"]) for K in ("90", "110")]
    assert "A has 'with K = 90' where B has 'with K = 110'" in vrmc("compare", *folders).stderr


@pytest.mark.parametrize(
    ("later", "message"),
    [
        (runs(label="b"), "estimators are [a] against [b]"),
        ([run("a", 1.0, epsilon=0.3)], "ε are [0.1; 0.05] against [0.3]"),
        (runs(sweep={"n": 2}), "sweep points are [none] against [n = 2]"),
        ([], "has no runs yet"),
        (None, "from 2 to 26 studies, not 1"),
    ],
)
def test_studies_that_do_not_match_are_an_error(tmp_path, later, message):
    folders = [stored(tmp_path / "old", runs())] + (
        [] if later is None else [stored(tmp_path / "new", later)]
    )
    before = contents(tmp_path)
    done = vrmc("compare", *folders, "--out", tmp_path / "out")
    assert done.exit_code == 2 and message in done.stderr and not done.stdout
    assert contents(tmp_path) == before and not (tmp_path / "out").exists()
