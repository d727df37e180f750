"""vrmc agrees with references that share no code with it, and those agree with known answers."""

import ast
import math

import pytest
import yaml
from differential import generator, references
from differential.backward import on_a_grid
from differential.language import NoReference
from differential.model import Model
from differential.sampling import Reference, pilot, simulated
from differential.trial import WRONG_BEYOND, Output, Trial, tried
from support import ROOT

# These are quick problems that between them have most tags. experiments/benchmark.py runs any number.
SEEDS = [24, 30, 33, 39, 48, 66, 68, 69, 71, 74, 76, 96, 106, 113, 128, 129, 147, 20149, 20264, 20683]
_EFFORT = 1 / 8


def case(name):
    return yaml.safe_load((ROOT / "tests" / "cases" / f"{name}.yaml").read_text("utf-8"))


def assert_known(found, known, precision):
    """The references must be within 4 of their uncertainties, and those a small share of the scale."""
    for name, value in (known if isinstance(known, dict) else {"value": known}).items():
        assert abs(found[name].value - value) <= 4 * found[name].uncertainty
        assert found[name].uncertainty <= precision * found[name].scale


@pytest.mark.parametrize("seed", SEEDS)
def test_vrmc_meets_the_reference_of_a_generated_problem(seed):
    problem = generator.problem(seed)
    known = references.computed(problem)
    trial = tried(problem.config, known, references.epsilon(problem, known))
    assert not trial.failure, trial
    assert all(abs(error) <= WRONG_BEYOND for error in trial.errors), trial


@pytest.mark.parametrize(
    "name",
    [
        *["dates/calendar_asian", "dates/short_infusions", "dates/strip", "events/autocall", "events/bates"],
        *["events/decision", "events/doses", "events/kou_barrier", "events/spike_count", "events/wall"],
        *["traps/band_rate", "traps/bouncing_ball", "traps/rate_after_when", "traps/strict_comparison"],
    ],
)
def test_the_simulator_finds_a_known_answer(name):
    assert_known(simulated(Model(case(name)), _EFFORT), case(name)["reference"], 0.025)


@pytest.mark.parametrize(
    "name",
    [
        "dates/bermudan_switch",
        "events/dividends",
        "events/paid_at_the_hit",
        "events/wall",
        "traps/digital_seasonal",
    ],
)
def test_the_grid_finds_a_known_answer(name):
    model = Model(case(name))
    assert_known(on_a_grid(model, pilot(model)), case(name)["reference"], 2e-4)


def test_the_simulator_reads_stratonovich_noise():
    sde = {"equations": ["dS = 0.5*S dW"], "initial": {"S": 1}, "horizon": 1, "calculus": "stratonovich"}
    assert_known(simulated(Model({"sde": sde, "payoff": "S"}), _EFFORT), math.exp(0.125), 0.01)


@pytest.mark.parametrize(("repeat", "firings"), [({"repeat": True}, 3), ({"repeat": False}, 1), ({}, 1)])
def test_the_simulator_repeats_an_event_only_if_asked(repeat, firings):
    event = {"when": "sin(2*pi*t) > 0.5", "pay": 1} | repeat
    config = {"sde": {"initial": {"x": 0}, "horizon": 3}, "events": [event]}
    assert simulated(Model(config), _EFFORT)["value"].value == pytest.approx(firings)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("traps/sometimes_at_zero", "noise vanishes"),
        ("dates/mass", "faster"),
        ("traps/band_bermudan", "exercise"),
    ],
)
def test_the_simulator_gives_no_reference_that_it_cannot_vouch_for(name, cause):
    with pytest.raises(NoReference, match=cause):
        simulated(Model(case(name)), _EFFORT)


def test_a_manufactured_value_is_what_the_simulator_finds():
    problem = generator.problem(224)
    assert {"manufactured", "jumps"} <= set(problem.tags)
    assert_known(simulated(Model(problem.config), _EFFORT), problem.exact, 0.025)


def test_a_reference_is_computed_once(tmp_path, monkeypatch):
    problem, known = generator.problem(SEEDS[0]), {"value": Reference(1.0, 0.1, 2.0)}
    answers = iter([known, {}])
    monkeypatch.setattr(references, "computed", lambda _: next(answers))
    assert references.cached(problem, tmp_path) == references.cached(problem, tmp_path) == known
    assert references.cached(problem._replace(config=problem.config | {"discount": 7}), tmp_path) == {}


@pytest.mark.parametrize(
    ("truth", "messages", "verdict"),
    [
        (3.9, (), "right"),
        (4.1, (), "wrong"),
        (math.nan, (), "wrong"),
        (4.1, ("a warning",), "wrong, warned"),
        (1.5, ("a warning",), "warned"),
        (0.5, ("a warning",), "false warning"),
    ],
)
def test_verdicts(truth, messages, verdict):
    assert Trial(1.0, (Output("value", 0.0, -1.0, 1.0, truth, 0.1),), messages).verdict == verdict


def test_the_references_import_nothing_from_vrmc():
    for file in (ROOT / "tests" / "differential").glob("*.py"):
        imported = set()
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {alias.name for alias in node.names} | {getattr(node, "module", "")}
        names = {part for name in imported for part in name.split(".")}
        helpers = {helper.stem for helper in (ROOT / "tests").glob("*.py")}
        assert names & {"vrcli", "trial", *helpers} == ({"vrcli"} if file.stem == "trial" else set())
