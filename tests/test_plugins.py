"""`--plugin`, the two examples of a researcher's own method, and the coupled grids that plugins are given."""

import json
import math
import shutil

import numpy as np
import pytest
from study_support import STUDY, compute, lines, numbers, two_workers, vrmc, written
from support import ROOT, chain_of, sde, solve, within

from vrcli.config.plugins import plugins
from vrcli.errors import ConfigError, RunError
from vrcli.estimators import Run
from vrcli.estimators.registry import methods
from vrcli.kernels.streams import Stream
from vrcli.schemes import SCHEMES
from vrcli.simulation.sampling import SAMPLINGS

EXAMPLES = ROOT / "examples" / "own_method"
TAMED, RHEE_GLYNN = EXAMPLES / "tamed_euler.py", EXAMPLES / "rhee_glynn.py"
GROWTH = sde(["dX = X dt + 0.5*X dW"], {"X": 1}, "X")
SCHEME = """\
import sympy as sp
from vrcli.schemes import *
def derive(model, law):
    noise, y = increments(model, law)
    (x,) = model.states
    return {}
MINE = Scheme("mine", "", GAUSSIAN, 1, derive)
"""
METHOD = """\
from vrcli.estimators import Estimate, Estimator, register
{}
class MyMethod(Estimator):
    def run(self, run):
        return Estimate({}, 1.0, 1.0)
"""


def plugin(folder, source):
    (folder / "mine.py").write_text(source, "utf-8")
    return folder / "mine.py"


def test_the_tamed_step_is_the_papers_formula():
    problem = sde(["dX = -X^3 dt + Y dW1", "dY = (X - t) dt + 2 dW2"], {"X": 3, "Y": 1}, "X*Y", horizon=0.5)
    with plugins([TAMED]):
        chain = chain_of(problem, "tamed_euler", 1)
    noise = chain.draw(Stream("tamed"), 0, 32)
    drift = np.array([[-27.0], [3.0]])
    ends = [[3], [1]] + 0.5 * drift / (1 + 0.5 * np.linalg.norm(drift)) + [[1], [2]] * noise[0][0] * 0.5**0.5
    assert chain(noise)[0] == pytest.approx(ends.prod(axis=0))
    assert "tamed_euler" not in SCHEMES


def test_tamed_euler_stays_finite_where_euler_overflows_and_meets_the_stationary_value():
    common = ("estimate", EXAMPLES / "double_well.yaml", "--plugin", TAMED, "--json", "--workers", 1)
    coarse = (*common, "--method", "smc", "-e", 0.05, "--set", "estimators={smc: {steps: 64}}")
    assert vrmc(*coarse).exit_code == 0
    assert "non-finite" in vrmc(*coarse, "--set", "scheme=euler").stderr
    answer = json.loads(vrmc(*common, "--method", "mlmc", "-e", 0.01).stdout)
    assert answer["settings"]["scheme"] == "tamed_euler"
    assert answer["estimate"] == pytest.approx(0.893465, abs=3 * 0.01)


def test_rhee_and_glynn_has_no_bias_and_refuses_an_infinite_variance():
    """Milstein's own mean on 64 steps is still 0.021 short of e."""
    with plugins([RHEE_GLYNN]):
        result = solve("rhee_glynn", GROWTH, 0.003)
        assert within(result, math.e) and result.stderr < 1.2 * 0.003
        with pytest.raises(RunError, match="too slowly"):
            solve("rhee_glynn", sde(["dX = 0.5*X dW"], {"X": 1}, "X"), 0.01, scheme="euler")
    assert "rhee_glynn" not in methods()


def test_coupled_grids_have_eulers_known_means():
    def euler(steps):
        return (1 + 1 / steps) ** steps

    run = Run(GROWTH, None, Stream("grids"), dynamics=chain_of(GROWTH, "euler", 1).dynamics)
    grids = run.coupled_grids(steps=2, refinement=3)
    single, pair = grids.correction(1, 1), grids.correction(1, 2)
    assert (single.paths, pair.paths, grids.steps(2)) == (1, 2, 18)
    assert (single.mean - pair.mean) ** 2 == pytest.approx(pair.variance)
    for level, mean in enumerate([euler(2), euler(6) - euler(2), euler(18) - euler(6)]):
        sample = grids.correction(level, 20_000)
        assert abs(sample.mean - mean) < 4 * math.sqrt(sample.variance / sample.paths) < 0.1 * mean + 0.01
    result, _ = run.average(grids.combined({1: -1, 2: 2}), 100_000, SAMPLINGS["random"])
    assert within(result, 2 * euler(4) - euler(2))


def test_the_antithetic_coupling_gives_milstein_a_variance_of_second_order():
    """Clark and Cameron's example, where E cos Y = 1/√cosh(1) by the Cameron–Martin formula."""
    problem = sde(["dX = dW1", "dY = X dW2"], {"X": 0, "Y": 0}, "cos(Y)")
    for coupling, rate in (("standard", 1), ("antithetic", 2)):
        result = solve("mlmc", problem, 0.001, scheme="milstein", coupling=coupling, steps=4)
        assert abs(result.estimate - math.cosh(1) ** -0.5) < 3 * 0.001
        assert result.details["beta"] == pytest.approx(rate, abs=0.3)
    with pytest.raises(ConfigError, match=r"coupling: .* two halves"):
        solve("mlmc", problem, 0.01, scheme="milstein", coupling="antithetic", refinement=3)
    with pytest.raises(ConfigError, match="do not allow"):
        solve("mlmc", problem, 0.01, scheme="weak_taylor2", coupling="antithetic")
    assert "made for milstein" in solve("mlmc", problem, 0.05, coupling="antithetic").warnings[0]


def test_workers_get_the_files_as_they_were_read_and_an_edit_costs_only_its_own_runs(tmp_path):
    shutil.copy(TAMED, tmp_path)
    files = [tmp_path / TAMED.name, plugin(tmp_path, METHOD.format("", 1.0))]
    sizes = {"method": "smc", "steps": 4, "paths": 100}
    estimators = {"plain": sizes, "tamed": sizes | {"scheme": "tamed_euler"}, "my_method": {}}
    study = STUDY | {"epsilon": 0.1, "repetitions": 2, "estimators": estimators}
    with plugins(files):
        compute(study, tmp_path / "here")
    with two_workers() as executor:
        with plugins(files):
            plugin(tmp_path, METHOD.format("", 2.0))
            assert compute(study, tmp_path, executor).computed == 6
        assert numbers(tmp_path / "growth") == numbers(tmp_path / "here" / "growth")
        with plugins(files):
            assert compute(study, tmp_path, executor).computed == 2
        assert [run["estimate"] for run in lines(tmp_path / "growth")[6:]] == [2.0, 2.0]
        files[0].write_text(TAMED.read_text("utf-8").replace("x + mu", "x + 100 + mu"), "utf-8")
        with plugins(files):
            assert compute(study, tmp_path, executor).computed == 2
        assert all(run["estimate"] > 400 for run in lines(tmp_path / "growth")[8:])
    assert "my_method" in vrmc("report", tmp_path / "growth").stdout


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1\ndef (:\n", "mine.py:2: the plugin did not load: SyntaxError"),
        ("\n\nimport no_such_module\n", "mine.py:3: the plugin did not load: ModuleNotFoundError"),
        ("raise SystemExit(0)", "mine.py:1: the plugin did not load: SystemExit"),
        ("\0", "mine.py: the plugin did not load"),
        ("from vrcli.estimators import Estimator", "defines no Scheme"),
        (METHOD.format("@register('MLMC')", 1), "the method name 'mlmc' is taken"),
        (SCHEME.format("").replace('"mine"', '"euler"'), "the scheme name 'euler' is taken"),
        (SCHEME.format("").replace("GAUSSIAN", "'normal'"), "must be GAUSSIAN"),
        (SCHEME.format("1 / 0"), "mine.py:6: ZeroDivisionError"),
        (SCHEME.format("[x]"), "must return a Step"),
        (SCHEME.format("Step([x, x], [noise])"), "2 updates for 1 states"),
        (SCHEME.format("Step([x], [])"), "starts with its increments"),
        (SCHEME.format("Step([x + sp.Symbol('h')], [noise])"), "unknown symbol h"),
        (SCHEME.format("Step([sp.gamma(x)], [noise])"), "gamma cannot be compiled"),
    ],
)
def test_a_faulty_plugin_is_named_and_nothing_is_written(tmp_path, source, message):
    config = written(tmp_path, STUDY | {"scheme": "mine"})
    done = vrmc("run", config, "--plugin", plugin(tmp_path, source), "--out", tmp_path / "out")
    assert done.exit_code == 2 and message in done.stderr
    assert not (tmp_path / "out").exists()


def test_every_command_takes_plugins(tmp_path):
    config = written(tmp_path, STUDY | {"scheme": "mine", "estimators": ["other"]})
    step = "Step([sp.Max(x, 0.5) * sp.exp(sp.pi * STEP) + 0 * abs(x) ** 1.5], [noise])"
    file = plugin(tmp_path, SCHEME.format(step) + METHOD.format("@register('other')", "1 / 0"))
    for command in (("list",), ("schema",), ("check", config)):
        assert all(name in vrmc(*command, "--plugin", file).stdout for name in ("mine", "other"))
    assert vrmc("paths", config, "-o", tmp_path / "paths.csv", "-n", 2, "--plugin", file).exit_code == 0
    estimate = ("estimate", config, "--plugin", file, "--workers", 1, "--json", "--method")
    assert json.loads(vrmc(*estimate, "smc").stdout)["estimate"] == pytest.approx(math.exp(math.pi))
    assert "mine.py:12: ZeroDivisionError" in vrmc(*estimate, "other").stderr
    assert "unknown scheme 'mine'" in vrmc("check", config).stderr
    for missing in (tmp_path, tmp_path / "none.py"):
        assert f"{missing}: the plugin did not load" in vrmc("check", config, "--plugin", missing).stderr
