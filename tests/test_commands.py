"""`vrmc run`, `estimate` and `report`, and the two Python functions."""

import csv
import json
import math
import os
import pty
import re
import shutil
import signal
import statistics

import pytest
from study_support import PROBLEM, STUDY, finished, lines, process, scripted, until, vrmc, written
from support import CONFIGS, ROOT

import vrcli
from vrcli.cli.answer import print_answer
from vrcli.display import progress
from vrcli.estimators import Estimate
from vrcli.meter import charge
from vrcli.simulation.tally import Tally
from vrcli.study import forecast

KEYS = {
    "outputs",
    "estimate",
    "stderr",
    "bias",
    "low",
    "high",
    "method",
    "settings",
    "seconds",
    "cost",
    "warnings",
}
LISTING_MODULES = (
    "import atexit, sys;"
    "atexit.register(lambda: print(*{name.split('.')[0] for name in sys.modules}, file=sys.stderr));"
    "from vrcli.cli import main; main()"
)


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("vrcli.report._illustrate", lambda report: None)


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_run_prints_tables_and_keeps_users_text_inert(tmp_path, no_pictures):
    label = "[red]a[/b] :smile:"
    config = STUDY | {"description": "\x1b[2Jgone", "estimators": {label: {"method": "smc", "steps": 2}}}
    result = vrmc(
        "run", written(tmp_path, config), "--out", tmp_path, "--workers", 1, "--set", "repetitions=2"
    )
    assert result.exit_code == 0
    assert label in result.stdout
    assert "\x1b" not in result.stdout + result.stderr
    assert "4 runs computed" in result.stderr.splitlines()[-1]
    assert [row["repetitions"] for row in table(tmp_path / "growth" / "summary.csv")] == ["2", "2"]


def test_a_non_finite_run_fails_and_the_others_go_on(tmp_path, no_pictures):
    blocks = "{coarse: {method: smc, steps: 100, paths: 200}, fine: {method: smc, steps: 2000, paths: 200}}"
    changes = ["--set", f"estimators={blocks}", "--set", "epsilon=0.1", "--set", "repetitions=2"]
    result = vrmc("run", CONFIGS / "cubic_drift.yaml", *changes, "--out", tmp_path, "--workers", 1, "--quiet")
    assert result.exit_code == 1
    assert "200 of 200 paths were non-finite" in result.stderr
    statuses = sorted((run["estimator"], run["status"]) for run in lines(tmp_path / "cubic_drift"))
    assert statuses == [("coarse", "failed")] * 2 + [("fine", "ok")] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run study.yaml bad.yaml", "Did you mean 'smc'?"),
        ("run study.yaml study.yaml", "2 studies would be written"),
        ("run missing.yaml", "missing.yaml"),
        ("run study.yaml --only smx", "Did you mean 'smc'?"),
        ("run study.yaml --workers 0", "--workers"),
        ("run study.yaml --workers 2 --scheduler tcp://127.0.0.1:0", "both"),
        ("run study.yaml --out study.yaml", "cannot write to"),
        ("estimate study.yaml --epsilon 0%", "must be positive"),
        ("estimate study.yaml --max-seconds 0", "--max-seconds"),
        ("estimate study.yaml --epsilon 0", "must be positive"),
        ("estimate study.yaml --epsilon 0.1 --method \x1b[31mmlcm", "unknown method"),
        ("report .", "has no runs.jsonl"),
    ],
)
def test_bad_input_is_refused_before_any_run(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    written(tmp_path, STUDY)
    written(tmp_path, STUDY | {"name": "bad", "estimators": {"scm": {}}}, "bad.yaml")
    result = vrmc(*arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert "\x1b" not in result.stderr
    assert not (tmp_path / "results").exists()


def test_a_stored_format_1_folder_opens(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "fixtures" / "format_1", tmp_path / "stored")
    result = vrmc("report", folder)
    assert result.exit_code == 0
    assert "too_coarse ε=0.04 start=5 failed" in result.stderr
    rows = table(folder / "summary.csv")
    assert len(rows) == 10
    (row,) = (row for row in rows if (row["estimator"], row["start"]) == ("mlmc", "4"))
    runs = [
        run["estimate"] for run in lines(folder) if (run["estimator"], run["sweep"]) == ("mlmc", {"start": 4})
    ]
    reference = lines(folder, "references.jsonl")[0]["estimate"]
    assert float(row["bias"]) == pytest.approx(statistics.mean(runs) - reference)
    assert all((folder / name).stat().st_size for name in ("slopes.csv", "complexity.png", "report.html"))


def test_help_version_and_completion_load_nothing_heavy():
    shown = finished("-c", LISTING_MODULES, "--help")
    assert all(
        name in shown.stdout for name in ("run", "estimate", "check", "report", "list", "init", "schema")
    )
    assert "typer" in shown.stderr.split()
    assert not {"sympy", "numpy", "numba", "matplotlib", "pydantic"} & set(shown.stderr.split())
    assert vrmc("--version").stdout == f"vrmc {vrcli.__version__}\n"
    typed = {"_VRMC_COMPLETE": "complete_bash", "COMP_WORDS": "vrmc run --sm", "COMP_CWORD": "2"}
    assert finished("-m", "vrcli", env=os.environ | typed).stdout.split() == ["--smoke"]


def test_a_short_estimate_is_one_json_object_and_loads_only_what_it_needs(tmp_path):
    path = written(tmp_path, PROBLEM)
    result = finished("-c", LISTING_MODULES, "estimate", path, "--epsilon", "2^-10", "--json", "--workers", 2)
    found = json.loads(result.stdout)
    assert (result.returncode, set(found)) == (0, KEYS)
    assert abs(found["estimate"] - math.exp(0.1)) < 4 * 2**-10
    assert found["low"] < found["estimate"] < found["high"]
    assert not {"matplotlib", "dask", "distributed", "loky", "scipy", "numba"} & set(result.stderr.split())
    assert vrcli.estimate(path, 2**-10).estimate == found["estimate"]


def test_an_estimate_that_fails_is_one_line_and_status_1(tmp_path):
    path = written(tmp_path, PROBLEM | {"estimators": {"scripted": {"raises": True}}})
    with scripted():
        result = vrmc("estimate", path, "--epsilon", 0.1, "--method", "scripted", "--json")
    assert (result.exit_code, result.stdout, result.stderr) == (1, "", "error: ZeroDivisionError: as asked\n")


def test_a_long_estimate_is_announced_and_ctrl_c_prints_the_answer_so_far(tmp_path):
    """With stderr on a terminal that has asked for no colour."""
    terminal, stderr = pty.openpty()
    arguments = ("estimate", written(tmp_path, PROBLEM), "--epsilon", "1e-7", "--method", "smc", "--json")
    environment = os.environ | {"NO_COLOR": "1", "TERM": "xterm"}
    with process("-m", "vrcli", *arguments, "--set", "scheme=exact", stderr=stderr, env=environment) as child:
        os.close(stderr)
        seen = bytearray()
        until(lambda: seen.extend(os.read(terminal, 4096)) or re.search(rb"(?s)Forecast: .* left", seen))
        os.killpg(child.pid, signal.SIGINT)
        found = json.loads(child.communicate()[0])
    os.close(terminal)
    assert (child.returncode, set(found)) == (130, KEYS)
    assert 1e-7 < found["stderr"] < 1e-3
    assert abs(found["estimate"] - math.exp(0.1)) < 5 * found["stderr"]
    assert f"interrupted at an RMSE of about {found['stderr']:.2g}" in found["warnings"][0]
    assert not re.search(rb"\x1b\[[\d;]*m", seen)


def test_ctrl_c_before_any_answer_invents_none(tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(Tally, "extend", interrupt)
    result = vrmc("estimate", written(tmp_path, PROBLEM), "--epsilon", 0.1, "--method", "smc", "--json")
    found = json.loads(result.stdout)
    assert (result.exit_code, set(found), found["estimate"]) == (130, KEYS, None)


def test_a_rough_forecast_is_given_once_and_only_for_a_very_long_run(capsys):
    display = progress.Display("title", quiet=False, advice="Wait.")
    for seconds in (100, 7200, 72_000):
        display.progress("note", seconds, is_rough=True)
    assert re.findall(r"forecast: (\S+ \S+)", capsys.readouterr().err) == ["2.0 hours"]


def test_the_forecast_forgets_a_slow_start(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(forecast, "time", type("Clock", (), {"perf_counter": lambda: clock[0]}))
    watch, told = forecast.Forecast(), []
    for second in range(1, 11):
        clock[0] = second
        charge(10 if second <= 4 else 1000)
        told.append(watch.remaining(3_600_000))
    assert told[0] is None
    assert progress.roughly(told[-1]) == "60 minutes"


def test_an_answer_has_the_digits_that_its_error_allows_and_bounds_are_called_bounds(capsys):
    print_answer(Estimate(10.459672, 0.00123, 1.0, 0.0004, {"paths": 12000}, {"reason": ["It [b]paid[/b]."]}))
    details = {"bound": "upper", "lower": 4.4712, "lower_stderr": 0.002, "gap": 0.0101}
    print_answer(Estimate(4.4813, 0.003, 1.0, details=details))
    print_answer(Estimate(2.8672e-17, 1.2e-19, 1.0, 0.0))
    shown = " ".join(capsys.readouterr().out.split())
    for part in (
        "Estimate 10.4597 ± 0.0012",
        "95% interval 10.4569 to 10.4625",
        "paths 12,000",
        "Why It [b]paid[/b].",
        "Lower bound 4.4712 ± 0.0020 Upper bound 4.4813 ± 0.0030",
        "95% interval 4.4673 to 4.4872",
        "2.867e-17 ± 1.2e-19",
    ):
        assert part in shown


def test_the_functions_mirror_the_flags(tmp_path, no_pictures, capsys):
    report = vrcli.run(
        STUDY, out=tmp_path, set={"parameters.mu": 1e-5, "epsilon": [0.1]}, only="smc", workers=1
    )
    (row,) = report.rows
    assert (report.folder, report.failures, row.repetitions) == (tmp_path / "growth", [], 3)
    assert row.target.value == pytest.approx(math.exp(1e-5))
    result = vrcli.estimate(PROBLEM, "1/100", method="mlmc", set=["parameters.mu=0"])
    assert (type(result), result.method) == (Estimate, "mlmc")
    assert abs(result.estimate - 1) < 0.04
    assert capsys.readouterr() == ("", "")
    with pytest.raises(vrcli.ConfigError, match="workers"):
        vrcli.estimate(PROBLEM, 0.1, workers=0)
    with pytest.raises(vrcli.RunError, match="non-finite"):
        vrcli.estimate(PROBLEM | {"payoff": "log(X - 1)"}, 0.1, method="smc", set={"scheme": "exact"})


SCRIPT = """
import os, vrcli, vrcli.report
from vrcli.estimators import Estimate, Estimator, register

@register("pid")
class Pid(Estimator):
    def run(self, run):
        return Estimate(os.getpid(), 0.0, 0.0)

vrcli.report._illustrate = lambda report: None
print("started")
(row,) = vrcli.run("study.yaml", workers=2, quiet=True).rows
print(row.repetitions, os.getpid() in row.estimates)
"""


@pytest.mark.parametrize("how", [["script.py"], ["-c", SCRIPT]], ids=["script", "no file, as in a notebook"])
def test_workers_need_no_main_guard_and_run_a_method_defined_on_the_spot(tmp_path, how):
    written(tmp_path, STUDY | {"epsilon": 0.1, "estimators": {"pid": {}}})
    (tmp_path / "script.py").write_text(SCRIPT)
    result = finished(*how, cwd=tmp_path)
    assert (result.stdout, result.stderr) == ("started\n3 False\n", "")
