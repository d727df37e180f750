"""From a config to its cells: defaults, --set, sweeps, references, smoke studies and single requests."""

import copy

import numpy as np
import pytest
import yaml
from configs_support import CLEAN, brownian, refusal, written
from support import CONFIGS

from vrcli.config import load_request, load_study
from vrcli.estimators import Run
from vrcli.kernels.streams import Stream

POLYNOMIAL = {"kind": "polynomial", "degree": 2}
SIZES = {"steps": 2, "paths": 100}


def identities(study):
    return [
        (c.label, c.identity, c.repetitions, getattr(c.reference, "identity", c.reference))
        for c in study.cells
    ]


def test_sizes_are_expressions_of_epsilon_parameters_and_sweep_names():
    block = {"steps": "n / eps", "paths": "c * eps^-2", "repetitions": "n + 1"}
    config = brownian(parameters={"c": 0.07}, sweep={"n": [1, "2^1"]}, epsilon=[0.1, "1/49"])
    cells = load_study(config | {"estimators": {"smc": block}}).cells
    found = [(c.sweep["n"], c.estimator.steps, c.estimator.paths, c.repetitions) for c in cells]
    assert found == [(1, 10, 7, 2), (1, 49, 169, 2), (2, 20, 7, 3), (2, 98, 169, 3)]


def test_a_sweep_is_a_product_and_overrides_parameters():
    config = brownian(
        parameters={"a": 9, "c": "a*b"}, sweep={"a": [1, 2], "b": [3, 5]}, reference="c", payoff="c*X"
    )
    cells = load_study(config).cells
    assert [cell.reference for cell in cells] == [3, 5, 6, 10]
    assert len({cell.identity for cell in cells}) == 4


def test_defaults_reach_only_the_estimators_that_take_them():
    estimators = {"smc": SIZES, "trcv": SIZES, "rcv": {**SIZES, "scheme": "weak_taylor2"}, "auto": {}}
    config = brownian(scheme="weak_euler", basis=POLYNOMIAL, epsilon=0.1, estimators=estimators)
    smc, trcv, rcv, auto = (cell.estimator for cell in load_study(config).cells)
    assert [each.scheme for each in (smc, trcv, rcv, auto)] == [
        "weak_euler",
        "weak_euler",
        "weak_taylor2",
        None,
    ]
    assert trcv.basis.degree == rcv.basis.degree == 2


def test_an_estimator_has_its_own_epsilon_repetitions_and_reference():
    own = {"method": "smc", "epsilon": 0.3, "repetitions": 2, "reference": None, **SIZES}
    config = brownian(epsilon=[0.2, 0.1], reference=1, estimators={"smc": SIZES, "own": own})
    found = [(c.epsilon, c.repetitions, c.reference) for c in load_study(config).cells]
    assert found == [(0.2, 10, 1), (0.1, 10, 1), (0.3, 2, None)]


def test_a_default_that_does_not_fit_is_reported_at_its_own_line(tmp_path):
    path = written(tmp_path, CLEAN + "  mlmc: {}\nscheme: weak_euler\n")
    assert refusal(path).startswith(f"{path}:19: scheme: mlmc")


def test_with_no_estimators():
    assert [c.estimator.method for c in load_study(brownian(estimators=None, epsilon=0.1)).cells] == ["auto"]
    assert "vrmc estimate" in refusal(brownian(estimators=None))
    assert [c.label for c in load_study(brownian(estimators=["smc", "MLMC"], epsilon=1)).cells] == [
        "smc",
        "MLMC",
    ]
    assert "`paths`" in refusal(brownian(estimators={"smc": {"steps": 1}}))


def test_a_reference_block_is_a_cell_of_its_own():
    block = {"method": "smc", **SIZES}
    config = brownian(scheme="milstein", epsilon=[0.2, 0.1], estimators={"smc": SIZES}, reference=block)
    first, second = load_study(config).cells
    reference = first.reference
    assert reference is second.reference
    assert (reference.repetitions, reference.epsilon, reference.estimator.scheme) == (1, None, "milstein")
    assert (
        load_study(config | {"reference": {"smc": SIZES}}).cells[0].reference.identity == reference.identity
    )
    assert load_study(config | {"epsilon": None}).cells[0].identity != reference.identity
    assert load_study(config | {"reference": {"method": "mlmc"}}).cells[0].reference.epsilon == 0.025
    own = {"mlmc": {"reference": {"epsilon": 0.01}}}
    reference = load_study(config | {"estimators": own}).cells[0].reference
    assert (reference.estimator.method, reference.epsilon) == ("mlmc", 0.01)
    assert "reference.path: unknown key" in refusal(config | {"reference": {"method": "smc", "path": 1}})


def test_identity_follows_what_decides_the_numbers_and_nothing_else():
    trcv = {**SIZES, "basis": {"kind": "custom", "functions": ["g"]}}
    config = brownian(parameters={"a": 1, "b": 2, "c": 3}, define={"g": "X + b"}, payoff="a*X^2")
    config["estimators"] = {"trcv": trcv}

    def identity(*overrides):
        return load_study(config, overrides).cells[0].identity

    same = [
        "parameters.c=4",
        "payoff=X*X*a",
        "reference=1",
        "repetitions=3",
        "name=x",
        "estimators.trcv.steps=1+1",
    ]
    other = ["parameters.a=2", "parameters.b=1", "define.g=X^2", "seed=1", "epsilon=1", "sde.initial.X=1"]
    other += ["sde.horizon=2", "scheme=weak_euler", "estimators.trcv.paths=101", "discount=0.1"]
    assert {identity(text) for text in same} == {identity()}
    assert len({identity(text) for text in other} | {identity()}) == len(other) + 1
    relabelled = config | {"estimators": {"mine": {"method": "trcv", **trcv}}}
    assert load_study(relabelled).cells[0].identity == identity()


def test_overrides():
    estimators = {"a.b": {"method": "trcv", **SIZES}}
    config = brownian(parameters={"w": [1, 2]}, reference="w[2]", basis=POLYNOMIAL, estimators=estimators)
    before = copy.deepcopy(config)
    changes = ["parameters.w.2=010", "epsilon=[1e-1, 2^-2]", "estimators.a.b.basis.degree=3", "payoff=X == 1"]
    first, second = load_study(config, changes).cells
    assert (first.reference, first.epsilon, second.epsilon, first.estimator.basis.degree) == (
        10,
        0.1,
        0.25,
        3,
    )
    assert config == before


def test_an_override_changes_one_use_of_an_anchor(tmp_path):
    text = CLEAN[: CLEAN.index("  smc")] + "  a: &a {method: smc, steps: 1, paths: 9}\n  b: *a\n"
    cells = load_study(written(tmp_path, text), ["estimators.b.steps=2", "epsilon=null"]).cells
    assert [cell.estimator.steps for cell in cells] == [1, 2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("repetitions", "dotted.key=value"),
        ("repetition=3", "Did you mean 'repetitions'?"),
        ("parameters.sigam=0.3", "Did you mean 'sigma'?"),
        ("parameters.sigma=0,3", "decimal comma"),
        ("estimators.smcc.paths=3", "Did you mean 'smc'?"),
        ("estimators.smc.paths=-3", "at least 1"),
        ("payoff.x=1", "single value"),
        ("epsilon.3=1", "1 to 2"),
        ("epsilon=[1, 2", "not closed"),
    ],
)
def test_a_bad_override_is_blamed_and_not_the_file(tmp_path, text, words):
    message = refusal(written(tmp_path, CLEAN), [text])
    assert message.startswith(f"--set {text}: ")
    assert words in message


def test_only(tmp_path):
    path = written(tmp_path, CLEAN)
    assert identities(load_study(path, only=["WEAK"])) == identities(load_study(path))[2:]
    assert "Did you mean 'weak'?" in refusal(path, only=["week"])


def test_warnings():
    config = brownian(parameters={"sigma": 1}, payoff="sigma*mean*running_max(X)")
    warnings = "\n".join(load_study(config | {"sweep": {"sigam": [1, 2], "mean": [1]}}).warnings)
    assert "did you mean 'sigma'" in warnings
    assert "sweep.mean" in warnings
    assert warnings.count("bridge: true") == 1


def test_a_parameter_called_eps_is_refused_only_where_it_is_ambiguous():
    config = brownian(parameters={"eps": 3}, payoff="eps*X", epsilon=0.1)
    assert load_study(config).cells
    assert "could be the accuracy" in refusal(config, ["estimators.smc.steps=1/eps"])


def test_a_mapping_may_hold_numpy_values():
    config = brownian(epsilon=np.array([0.5, 0.25]), sweep={"n": range(1, 3)}, seed=np.int64(3))
    study = load_study(config)
    assert yaml.safe_load(yaml.safe_dump(study.resolved)) == study.resolved
    assert [(c.sweep["n"], c.epsilon, c.seed) for c in study.cells][-1] == (2, 0.25, 3)


@pytest.mark.parametrize("smoke", [False, True])
@pytest.mark.parametrize("name", ["paper1_1d", "heat", "heston"])
def test_the_resolved_config_reruns_as_it_is(tmp_path, name, smoke):
    overrides = ["seed=7", "reference={method: smc, steps: 010, paths: 1e6}"]
    study = load_study(CONFIGS / f"{name}.yaml", overrides, smoke=smoke)
    again = load_study(written(tmp_path, yaml.safe_dump(study.resolved, sort_keys=False)))
    assert (again.name, identities(again)) == (name + "-smoke" * smoke, identities(study))
    assert again.resolved == load_study(again.resolved).resolved


def test_a_smoke_study_is_small():
    big = {"method": "smc", "steps": 2, "paths": 1e12}
    sweep = {"a": list(range(500)), "b": list(range(500))}
    config = brownian(epsilon=[0.01, 0.5, 0.1], sweep=sweep, reference=big, estimators={"smc": big})
    cells = load_study(config, smoke=True).cells
    assert {(c.epsilon, c.repetitions) for c in cells} == {(0.5, 3), (0.1, 3)}
    assert len(cells) == 12
    assert cells[0].estimator.paths == cells[0].reference.estimator.paths == 4096
    assert load_study(config, ["estimators.smc.steps=1e5"], smoke=True).cells[0].estimator.paths == 64


@pytest.mark.parametrize("method", ["smc", "mlmc", "auto"])
def test_a_smoke_run_is_cheap_however_fine_its_epsilon(method):
    (cell,) = load_study(brownian(epsilon=1e-9, estimators=method), smoke=True).cells
    result = cell.estimator.execute(Run(cell.problem, cell.epsilon, Stream("smoke")))
    assert (cell.epsilon, cell.estimator.method) == (1e-9, method)
    assert result.cost < 1e9
    assert abs(result.estimate - 1) < 4 * result.settings["smoke_epsilon"] < 0.2


def test_a_request_ignores_the_study():
    config = brownian(seed=5, scheme="weak_euler", reference="2x", epsilon=-1, repetitions=[], name="../x")
    cell = load_request(config, "2^-3")
    assert (cell.estimator.method, cell.estimator.scheme) == ("auto", None)
    assert (cell.epsilon, cell.seed, cell.repetitions, cell.reference) == (0.125, 5, 1, None)
    assert load_request(config, 0.1, "TRCV").estimator.scheme == "weak_euler"
    assert refusal(config, 0, load=load_request).startswith("--epsilon: ")
    for several in ("[0.1,0.001]", "[1, 2]%", [0.1, 0.001]):
        assert refusal(config, several, load=load_request).startswith("--epsilon: one answer needs one ε")
    assert "Did you mean 'mlmc'?" in refusal(config, 1, "mlcm", load=load_request)
    assert "Did you mean 'discount'?" in refusal(config | {"discont": 1}, 1, load=load_request)


def test_a_request_takes_a_labels_options_but_sizes_itself():
    config = brownian(estimators={"mine": {"method": "smc", "sampling": "sobol", "reference": 1, **SIZES}})
    estimator = load_request(config, 0.1, "mine").estimator
    assert (estimator.sampling, estimator.steps, estimator.paths) == ("sobol", None, None)
    assert load_request(config, 0.1, "mine", ["estimators.mine.steps=7"]).estimator.steps == 7


def test_a_request_on_a_sweep():
    config = brownian(payoff="a*X^2", sweep={"a": [1, 2], "unused": [1, 2]})
    assert "--set parameters.a=" in refusal(config, 0.1, load=load_request)
    for override in ("parameters.a=3", "sweep.a=3"):
        cell = load_request(config, 0.1, overrides=[override])
        assert (cell.problem.scope.number("a"), cell.warnings) == (3, ())
    cell = load_request(config | {"parameters": {"a": 4}}, 0.1)
    assert cell.problem.scope.number("a") == 4
    assert "the sweep is not run: a = 4" in cell.warnings[0]
