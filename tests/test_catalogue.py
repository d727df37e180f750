"""`vrmc check`, `list`, `init` and `schema`, and a third-party estimator."""

import csv
import json
import os
import shutil
import subprocess
import sys
from statistics import NormalDist

import jsonschema
import numpy as np
import pytest
from configs_support import CLEAN, changed, written
from support import CONFIGS, ROOT
from typer.testing import CliRunner

from vrcli.cli.app import app
from vrcli.config import load_study
from vrcli.config.document import Document
from vrcli.estimators.registry import methods
from vrcli.schemes import SCHEMES

SHIPPED = sorted(CONFIGS.glob("*.yaml"))
PLUGIN = ROOT / "examples" / "plugin"


def vrmc(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_check_shows_the_ito_equations_and_the_cells():
    done = vrmc(
        "check",
        CONFIGS / "stratonovich.yaml",
        "--set",
        "estimators={smc: {steps: 3/eps}}",
        "--set",
        "epsilon=0.1",
    )
    assert done.exit_code == 0
    assert "dX = X/2 * dt + X * dW" in done.stdout
    assert "1 cell, 20 runs" in done.stdout
    assert "steps 30, paths chosen" in done.stdout


def test_check_goes_through_every_file_and_keeps_text_inert(tmp_path):
    bad = written(tmp_path, changed("payoff", "payof"), "bad.yaml")
    good = written(tmp_path, changed("Option à l'achat", '"[bold]\\e[31m"'))
    done = vrmc("check", bad, good)
    assert done.exit_code == 2
    assert f"{bad}:10" in done.stderr
    assert "study: [bold]\\x1b[31m" in done.stdout


def test_check_accepts_a_problem_with_no_study(tmp_path):
    done = vrmc("check", written(tmp_path, CLEAN[: CLEAN.index("epsilon")]))
    assert done.exit_code == 0
    assert "vrmc estimate" in done.stderr


def test_list_names_everything():
    listed = {line.split()[0] for line in vrmc("list").stdout.splitlines() if line.startswith("  ")}
    assert listed == {*methods(), *SCHEMES, *(path.stem for path in SHIPPED)}


def test_init_copies_and_never_overwrites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments in [(), ("mine.yaml",), ("Paper1-1d",), ("basket", "new/b.yml"), ("basket", "new")]:
        assert vrmc("init", *arguments).exit_code == 0
    made = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.y*ml")}
    assert made == {"heston.yaml", "mine.yaml", "paper1_1d.yaml", "new/b.yml", "new/basket.yaml"}
    assert load_study("heston.yaml").cells
    mine = written(tmp_path, "my work", "heston.yaml")
    assert vrmc("init").exit_code == 2
    assert mine.read_text() == "my work"
    assert "Did you mean 'heston'?" in vrmc("init", "hestn").stderr


@pytest.fixture(scope="module")
def validator():
    return jsonschema.Draft202012Validator(json.loads(vrmc("schema").stdout))


def test_the_schema_is_one_and_accepts_every_shipped_config(validator):
    validator.check_schema(validator.schema)
    for path in SHIPPED:
        validator.validate(Document(path).data)


@pytest.mark.parametrize(
    "change",
    [
        {"payof": 1},
        {"scheme": "eular"},
        {"basis": {"degre": 2}},
        {"estimators": {"smc": {"refinement": 4}}},
        {"estimators": {"mine": {"paths": 4}}},
        {"estimators": {"mlmc": {"method": "smc", "refinement": 4}}},
        {"reference": {"method": "smc", "path": 4}},
    ],
)
def test_the_schema_refuses_slips(validator, change):
    assert not validator.is_valid(Document(CONFIGS / "heston.yaml").data | change)


def test_the_example_plugin_installs_and_runs(tmp_path):
    pytest.importorskip("pip")
    offline = [
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--disable-pip-version-check",
        "--no-cache-dir",
    ]
    site = tmp_path / "site"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", site, PLUGIN], check=True
    )
    shutil.copy(ROOT / "examples" / "own_method" / "tamed_euler.py", site)
    schemes = "[vrcli.schemes]\ntamed = tamed_euler:TAMED_EULER\neuler = tamed_euler:TAMED_EULER\n"
    broken = site / "broken-1.dist-info"
    broken.mkdir()
    (broken / "METADATA").write_text("Name: broken\nVersion: 1\n")
    (broken / "entry_points.txt").write_text("[vrcli.estimators]\nbroken = no_such_module:Method\n" + schemes)

    def installed(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        command = [sys.executable, "-m", "vrcli", *arguments]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)

    config = PLUGIN / "digital.yaml"
    done = installed("run", config, "--out", tmp_path, "--workers", "1")
    assert done.returncode == 0, done.stderr
    assert "'broken' did not load" in done.stderr
    with (tmp_path / "digital" / "summary.csv").open(encoding="utf-8-sig") as file:
        plain, tilted = csv.DictReader(file)
    truth = np.exp(-0.05) * NormalDist().cdf((np.log(0.5) + 0.03) / 0.2)
    assert abs(float(tilted["mean"]) - truth) < 4 * (float(tilted["variance"]) / 1e6) ** 0.5
    assert float(tilted["variance"]) < float(plain["variance"]) / 100

    refused = installed("check", config, "--set", "estimators.tilted.tilt=11")
    assert refused.returncode == 2
    assert "tilt: it must be at most" in refused.stderr
    schema = installed("schema")
    jsonschema.validate(Document(config).data | {"scheme": "tamed"}, json.loads(schema.stdout))
    assert "the scheme name 'euler' is taken" in schema.stderr
