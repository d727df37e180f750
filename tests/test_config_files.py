"""Files as people save and type them: read as the clean one is, or refused with the line and the cause."""

import codecs
import json

import pytest
from configs_support import CLEAN, brownian, changed, refusal, written
from hypothesis import given, settings
from hypothesis import strategies as st

from vrcli.config import load_study
from vrcli.config.reading import read_yaml
from vrcli.errors import ConfigError

ESTIMATORS = CLEAN[CLEAN.index("estimators:") :]
SAME = {
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": changed("r*S", "r ×\u00a0S").replace("S - K", "S – K").encode("cp1252"),
    "declared code page": ("# coding: cp850\n" + CLEAN).encode("cp850"),
    "stray byte": changed("r*S", "r×S").encode().replace(b"sigma*S", b"sigma\xb7S"),
    "markdown fence": f"```yaml\n{CLEAN}```\n",
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "trailing blanks": CLEAN.replace("\n", " \t\n") + "\t\n\x1a",
    "document markers": f"%YAML 1.1\n---\n{CLEAN}...\n",
    "exponents": changed("0.05", "5e-2").replace("1000", "1e3").replace("0.2,", "2E-1,"),
    "no leading zero": changed("-0.5", "-.5"),
    "leading zero": changed("10,", "010,").replace("repetitions: 10", "repetitions: 010"),
    "expressions": changed("[0.5, 0.25]", "[1/2, 2^-2]").replace("1000", "10^3"),
    "quoted numbers": changed("0.05", "'0.05'").replace("1000", '"1_000"'),
    "pasted marks": changed("-", "−").replace("r*S", "r·S").replace("sigma*S", "sigma × S"),
    "non-breaking spaces": CLEAN.replace(" ", "\u00a0"),
    "curly quotes": changed("max(S - K, 0)", "“max(S - K, 0)”"),
    "as on paper": changed(" * d", " d"),
    "other case": changed("weak_euler", "Weak-Euler").replace("method: smc", "method: SMC"),
    "two lines": changed(" + sigma", "\n        + sigma"),
    "anchors": changed("smc: {steps", "smc: &sizes {steps").replace(
        "weak_euler, steps: 10, paths: 1000", "weak_euler, <<: *sizes"
    ),
    "merges": changed(
        ESTIMATORS,
        "common: &a {steps: 10, paths: 5}\nx-more: &b {paths: 1000}\nestimators:\n  smc: {<<: [*b, *a]}\n"
        "  weak: {paths: 1000, <<: *a, method: smc, scheme: weak_euler}\n",
    ),
    "blank keys": CLEAN + "define:\nsweep:\nscheme:\n",
}


def meaning(study):
    cells = [(c.label, c.identity, c.repetitions, c.reference) for c in study.cells]
    return study.description, study.equations, cells


@pytest.mark.parametrize("form", SAME)
def test_reads_as_the_clean_file(tmp_path, form):
    clean = load_study(written(tmp_path, CLEAN))
    study = load_study(written(tmp_path, SAME[form], "étude n° 2.yaml"))
    assert meaning(study) == meaning(clean)
    assert study.name == "étude n° 2"
    assert any("Windows-1252" in warning for warning in study.warnings) == (
        form in ("code page", "stray byte")
    )


@pytest.mark.parametrize("name", ["on", "no", "Y", "off", "lambda", "E", "I", "N", "σ", "gamma", "eps"])
def test_any_identifier_is_a_name(tmp_path, name):
    text = (
        changed("discount: r", f"discount: {name}").replace("{r:", f"{{{name}:").replace("r*S", f"{name}*S")
    )
    problem = load_study(written(tmp_path, text)).cells[0].problem
    assert problem.scope.value(problem.model.discount) == 0.05


def test_json_may_escape_a_character_in_two_halves(tmp_path):
    config = brownian(description="The volatility 𝜎")
    assert load_study(written(tmp_path, json.dumps(config))).description == config["description"]


def test_a_name_that_looks_like_a_number_is_kept_as_written(tmp_path):
    assert load_study(written(tmp_path, CLEAN + "name: 1.10\n")).name == "1.10"


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("  horizon", "\thorizon", 8, "tab"),
        ("    - dV", "\t- dV", 6, "tab"),
        ("discount: r", "payoff: S", 11, "duplicate key 'payoff', first given on line 10"),
        ("V: 0}", "S: 0}", 7, "duplicate key 'S'"),
        ("payoff", "payof", 10, "Did you mean 'payoff'?"),
        ("horizon", "horizn", 8, "Did you mean 'horizon'?"),
        ("  correlation", "correlation", 9, "belongs under `sde`"),
        ("payoff: max(S - K, 0)", "  payoff: S", 10, "belongs beside `sde`"),
        ("smc: {steps", "smc: {step", 16, "Did you mean 'steps'?"),
        ("smc: {", "smc: {epsilons: 1, ", 16, "Did you mean 'epsilon'?"),
        ("smc: {", "smc: {sampling: sobel, ", 16, "Did you mean 'sobol'?"),
        ("  smc:", "  smcc:", 16, "Did you mean 'smc'?"),
        ("weak_euler", "weak_eular", 17, "Did you mean 'weak_euler'?"),
        ("repetitions: 10", "basis: {kind: polynomial, degre: 2}", 14, "Did you mean 'degree'?"),
        ("repetitions: 10", "bassis: &b {kind: auto}", 14, "Did you mean 'basis'?"),
        ("  horizon: 1\n", "", 3, "`horizon` is missing"),
        ("sigma: 0.2", "sigma: 0,2", 2, "decimal comma"),
        ("-0.5", "-0,5", 9, "decimal comma"),
        ("[0.5, 0.25]", "[0,5, 0,25]", 13, "decimal comma"),
        ("[0.5, 0.25]", "[0,5]", 13, "with a point"),
        ("paths: 1000}\n  weak", "paths: 1,000}\n  weak", 16, "decimal comma"),
        ("S - K, 0", "S - 99,5, 0", 10, "decimal comma"),
        ("S - K", "2S - K", 10, "Did you mean 2*S?"),
        ("max(S - K, 0)", "(S - K)^+ - 1", 10, "max(x, 0)"),
        ("discount: r", "discount: 5% - r", 11, "0.05"),
        ("sigma*S", "sigam*S", 5, "unknown name 'sigam'. Did you mean 'sigma'?"),
        ("max(", "mux(", 10, "Did you mean 'max'?"),
        ("dW2", "dB", 6, "starts with dW"),
        (", V: 0}", "}", 7, "initial value of V is missing"),
        ("-V * dt", "-V", 6, "no differential"),
        ("+ dW2", "+ dW2*dt", 6, "two differentials"),
        ("+ dW2", "+ exp(dW2)", 6, "not linear"),
        ("K: 100", "K: [90, 100], k: 'K[3]'", 2, "K[3] is out of range"),
        ("K: 100", "K: 2*L, L: K/2", 2, "circular"),
        ("discount: r", "define: {a: b + S, b: a}", 11, "circular"),
        ("discount: r", "discount: log(-r)*S", 11, "log(-r) is not a finite real number at r = 0.05"),
        ("-0.5", "1.5", 9, "impossible correlation"),
        ("-0.5", "[[1, 0.5], [0.4, 1]]", 9, "symmetric"),
        ("dW2", "dW1", 9, "two Brownian motions"),
        ("[0.5, 0.25]", "0.5, 0.25", 13, "square brackets"),
        ("0.25]", "-0.25]", 13, "must be positive"),
        ("0.25]", "1/2]", 13, "twice"),
        ("horizon: 1", "horizon: .inf", 8, "horizon"),
        ("repetitions: 10", "repetitions: 0", 14, "at least 1"),
        ("repetitions: 10", "seed: 1.5", 14, "whole number"),
        ("smc: {steps: 10", "smc: {steps: 0", 16, "at least 1"),
        ("smc: {steps: 10", "smc: {steps: max(10, 1/eps)", 16, "cuts the expression"),
        ("0.25]", "min(1, 2)]", 13, "cuts the expression"),
        ("S: 100,", "S: K[1],", 7, "quotes"),
        ("smc: {steps: 10", "smc: {steps:10", 16, "steps: 10"),
        ("V: 0}", "V: 0", 7, "{ is not closed"),
        ("Option à", "Option: à", 1, "quotes"),
        ("payoff: max", "payoff: 'max", 10, "quote is not closed"),
        ("discount: r", "discount:r", 11, "colon and a space"),
        ("discount: r", "discount: *r", 11, "anchor"),
        ("discount: r", "discount: &r [*r]", 11, "anchor"),
        ("discount: r", "discount: !!python/name:math.pi", 11, "plain data"),
        ("discount: r", "---\ndiscount: r", 12, "second YAML document"),
        ("discount: r", "discount: r\x00", 11, "control character"),
        ("repetitions: 10", "name: ../elsewhere", 14, "inside the output folder"),
        ("repetitions: 10", "name: ..", 14, "inside the output folder"),
        ("repetitions: 10", "name: /tmp/x", 14, "inside the output folder"),
        ("repetitions: 10", "name: ..\\x", 14, "inside the output folder"),
        ("repetitions: 10", "sweep: {K: [1, one]}", 14, "unknown name 'one'"),
        ("repetitions: 10", "sweep: {K: []}", 14, "empty"),
        ("repetitions: 10", "exercise: 4", 16, "longstaff_schwartz"),
    ],
)
def test_a_slip_is_named_with_its_line(tmp_path, old, new, line, words):
    path = written(tmp_path, changed(old, new))
    message = refusal(path)
    assert message.startswith(f"{path}:{line}: ")
    assert words in message


@pytest.mark.parametrize("content", ["", "\n# nothing yet\n", codecs.BOM_UTF8, "---\n"])
def test_an_empty_file(tmp_path, content):
    assert "empty" in refusal(written(tmp_path, content))


def test_what_is_not_a_config(tmp_path):
    assert "mapping" in refusal(written(tmp_path, "- a\n- b\n"))
    assert "Did you mean 'study.yaml'?" in refusal(tmp_path / "stydy.yaml")
    assert "folder" in refusal(tmp_path)
    assert "not text" in refusal(written(tmp_path, b"PK\x03\x04\xff\xfe"))


def test_lists_of_whole_numbers_are_not_taken_for_decimal_commas():
    for text, expected in [("[1,2,3]", [1, 2, 3]), ("[1,2]", [1, 2]), ("[1,2,3, 4]", [1, 2, 3, 4])]:
        assert [item.value for item in read_yaml(text).value] == expected


PIECES = [
    *"[]{}:,-\n\t'\"&*!|>#?() ",
    ": ",
    "\n  ",
    "null",
    "true",
    "<<",
    "1e999",
    "0",
    "[]",
    "{}",
    "*a",
    "&a",
]


@settings(max_examples=300)
@given(
    st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 12), st.sampled_from(PIECES)), max_size=3)
)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(tmp_path_factory, edits):
    text = CLEAN
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    path = written(tmp_path_factory.getbasetemp(), text, "damaged.yaml")
    try:
        assert load_study(path).cells
    except ConfigError as error:
        assert str(error).startswith(str(path))
